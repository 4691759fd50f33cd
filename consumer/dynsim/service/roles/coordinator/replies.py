"""The coordinator's reading of the results topic, within one bound on all that queries hold.

Replies wait in Kafka while publishing rows can make room. Where it cannot, the query that holds
the most fails.
"""

from collections import Counter, deque
from collections.abc import Callable, Mapping

from dynsim.core.queries.protocol import Request
from dynsim.kafka.records import Message
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.runtime.loop import Loop
from dynsim.service.runtime.memory import free_bytes
from dynsim.service.state import wire

_MESSAGES_AT_A_TIME = 32
_ALWAYS_FITS, _SMALL_STEP_BYTES = 4 << 20, 1 << 20
_PEAK_OVER_HELD = 6  # when a step's replies are merged


class Replies:
    """`work_on` runs some work for a query."""

    def __init__(self, loop: Loop, work_on: Callable[[QueryRun, Callable[[], None]], None]) -> None:
        self._loop, self._work_on = loop, work_on
        self._assembler = wire.ReplyAssembler()
        self._unread: deque[Message] = deque()
        self.failed: set[int] = set()  # the queries with an error in the last read, ended ones too
        self.is_crowded = False  # a query that may hold much should wait
        self._small_steps = Counter[type[Request] | None]()  # in a row, in this burst of queries

    def most_awaited(self, kind: type[Request]) -> int:
        """How many queries may await this request. Each step that proves small lets in another."""
        return kind.AT_ONCE + self._small_steps[kind]

    def read(self, runs: Mapping[int, QueryRun], wait: float) -> None:
        room, self.failed = self._make_room(runs), set()
        if not runs:
            self._small_steps.clear()
        if room > 0 and not self._unread:
            self._unread.extend(self._loop.reader.read(_MESSAGES_AT_A_TIME, wait))
        while room > 0 and self._unread:
            message = self._unread.popleft()
            reply = self._assembler.add(message.key() or b"", message.value() or b"", runs)
            room -= len(message)
            if reply and reply.error:
                self.failed.add(reply.query)
            if reply and (run := runs.get(reply.query)):
                room += run.bytes_held
                self._hand_over(run, reply)
                room -= run.bytes_held

    def _hand_over(self, run: QueryRun, reply: wire.ReplyRecord) -> None:
        kind, gathered = run.request_kind, run.bytes_gathered
        self._work_on(run, lambda: run.accept(reply))
        if gathered + len(reply.data) + sum(map(len, reply.by_user.values())) > _SMALL_STEP_BYTES:
            self._small_steps[kind] = 0
        elif not run.awaits_replies:
            self._small_steps[kind] += 1

    def _make_room(self, runs: Mapping[int, QueryRun]) -> int:
        """Returns how many more bytes may be held."""
        while True:
            # Only more replies could free these.
            stuck = Counter({n: run.bytes_gathered for n, run in runs.items() if run.needs_replies})
            self._assembler.keep_only(stuck)
            held = sum(run.bytes_held + run.bytes_gathered for run in runs.values())
            for query, size in self._assembler.sizes():
                stuck[query] += size
                held += size
            bound = self._bound(held, max(stuck.values(), default=0))
            self.is_crowded = 2 * held > bound
            if stuck.total() < bound:
                return bound - held
            ((largest, size),) = stuck.most_common(1)
            runs[largest].fail(
                f"the coordinator ran out of memory: it has {bound >> 20:,} MiB for all queries, "
                f"and this one held {size >> 20:,}; ask again later, or give the workers more",
                "service",
            )

    def _bound(self, held: int, largest: int) -> int:
        """The largest query is limited by the free memory alone."""
        bound = self._loop.context.settings.batches.reply_bytes + largest
        if 2 * held < _ALWAYS_FITS or not (free := free_bytes()):
            return bound
        return min(bound, max((free + held) // _PEAK_OVER_HELD, _ALWAYS_FITS))
