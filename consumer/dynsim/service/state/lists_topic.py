"""The neighbours topic. It is the only record of the live lists, so it is read before a write."""

from collections.abc import Callable, Iterator, Mapping

from dynsim.core.native import lib
from dynsim.errors import DynsimError
from dynsim.formats.list_messages import is_list_of
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import Message, Partition, partition_of, partitions_of_keys
from dynsim.service.settings import App
from dynsim.service.state.journal import WatchEntry
from dynsim.service.state.provisioning import ensure_topics
from dynsim.service.topics import unsafe_settings


def user_of(message: Message) -> str | None:
    """None for a key that no user could have, which someone else must have written."""
    key = message.key() or b""
    try:
        return key.decode() if 0 < len(key) <= lib.DS_MAX_ID_BYTES else None
    except UnicodeDecodeError:
        return None


def holds_a_list(message: Message) -> bool:
    """Only these are emptied, since a topic of this name may be someone else's."""
    user, value = user_of(message), message.value()
    return bool(user and value and is_list_of(user, value))


def refuse_misplaced(topic: TopicInfo, messages: list[Message]) -> None:
    homes = partitions_of_keys((each.key() or b"" for each in messages), topic.partition_count)
    if any(partition_of(each).number != home for each, home in zip(messages, homes, strict=True)):
        raise _repartitioned(f"{topic.name} has records where their keys do not belong")


def _repartitioned(sign: str) -> DynsimError:
    return DynsimError(
        f"{sign}, so a user's old list would stay beside the new one. Delete the topic, or "
        "re-create it, and add no partitions to it"
    )


class ListsTopic:
    def __init__(self, app: App, admin: Admin) -> None:
        self._app, self._admin, self.name = app, admin, app.topics.neighbors

    def find(self, *, expected: bool = False) -> TopicInfo | None:
        """An app that is older than this topic may have given its name another job."""
        if self.name in self._app.topics.public:
            return None
        return self._admin.topics([self.name], [self.name] * expected).get(self.name)

    def open(self, last: WatchEntry | None, *, to_fill: bool) -> TopicInfo | None:
        """`to_fill` it, the topic is made if need be, and must be safe. Else it may be absent."""
        found = self.find(expected=bool(last and last.topic_id))
        if not to_fill:
            return found
        if found and last and found.id == last.topic_id:
            self._refuse_new_partitions(found, last.partition_count)
        return self._ensure()

    def read(
        self, starts: Mapping[Partition, int], check: Callable[[], None]
    ) -> Iterator[tuple[list[Message], Mapping[Partition, int]]]:
        """Up to the present end, and the outcome of each open transaction. With the positions."""
        ends = self._admin.end_offsets(starts)
        if ends == starts:
            return
        with self._app.reader(starts, wait_ms=5) as reader:
            for messages in reader.read_to(ends, check):
                yield messages, reader.positions

    def read_whole(self, topic: TopicInfo, check: Callable[[], None]) -> Iterator[list[Message]]:
        for messages, _ in self.read(self._admin.start_offsets(topic.partitions), check):
            yield messages

    def _ensure(self) -> TopicInfo:
        if self.name in self._app.topics.public:
            raise DynsimError(f"live lists need the topic {self.name}, and it has another job")
        spec = self._app.topics.neighbors_spec()
        topic = ensure_topics(self._app, self._admin, [spec])[self.name]
        actual = self._admin.settings([self.name])[self.name]
        if problems := list(unsafe_settings(spec, actual, None)):
            raise DynsimError(f"{'; '.join(problems)}. Change that with kafka-configs --alter")
        return topic

    def _refuse_new_partitions(self, topic: TopicInfo, first_count: int) -> None:
        if topic.partition_count != first_count:
            raise _repartitioned(
                f"{self.name} went from {first_count} partitions to {topic.partition_count}"
            )
