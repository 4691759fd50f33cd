"""Sends a server's events to its app, in the form that the workers read."""

import logging
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import Future

from dynsim.core.events import Event
from dynsim.errors import DynsimError, InputError
from dynsim.formats.event_messages import MappedEncoder
from dynsim.formats.messages import MessageDecoder
from dynsim.formats.records import standard_fields
from dynsim.kafka.records import ANY_PARTITION, Record
from dynsim.kafka.writer import Writer
from dynsim.service.admin.preview import first_messages
from dynsim.service.settings import App
from dynsim.service.state.event_form import EventForm

log = logging.getLogger(__name__)

_MESSAGES_TO_TRY = 20


def encoder_for(form: EventForm) -> MappedEncoder:
    if form.uses_registry:
        raise InputError("its events have schemas in a registry, which JSON would not follow")
    return MappedEncoder(form.mapping)


def cannot_write(cause: InputError) -> InputError:
    return InputError(f"events cannot be sent to this app, as {cause}; leave out --allow-writes")


class EventSender:
    """Requests that come during a write share the next one."""

    def __init__(self, app: App) -> None:
        self._app, self._has_had_a_form = app, False
        self._way: tuple[str, MappedEncoder] | str = (
            "the server is not ready"  # or why there is none
        )
        self._queue = queue.SimpleQueue[tuple[list[Record], Future[None]]]()
        threading.Thread(target=self._run, name="sender", daemon=True).start()

    def use(self, form: EventForm, is_announced: bool) -> None:
        """If the first form is unsuitable, it raises. A later one only stops the writes."""
        try:
            encoder = encoder_for(form)
            if not is_announced:
                self._try_on_the_topic(form)
            self._way = form.topics[0], encoder
            log.info(
                "events go to %s, with the %s",
                form.topics[0],
                standard_fields(form.mapping).describe(),
            )
        except InputError as cause:
            if not self._has_had_a_form:
                raise cannot_write(cause) from None
            self._way = str(cannot_write(cause))
            log.error("%s", self._way)
        self._has_had_a_form = True

    def send(self, events: Sequence[Event]) -> Future[None]:
        if isinstance(way := self._way, str):
            raise DynsimError(way)
        records = [Record(way[0], ANY_PARTITION, *way[1].encode(event)) for event in events]
        self._queue.put((records, done := Future[None]()))
        return done

    def _try_on_the_topic(self, form: EventForm) -> None:
        decoder, messages = (
            MessageDecoder(form.mapping, None),
            list(first_messages(self._app, _MESSAGES_TO_TRY)),
        )
        reasons = [reason for each in decoder.decode(messages) for _, reason in each.rejected]
        if 2 * len(reasons) > len(messages):
            raise InputError(
                f"it reads them in some other form than these flags give ({reasons[0]})"
            )

    def _run(self) -> None:
        writer = None
        while True:
            batch = [self._queue.get()]
            while not self._queue.empty():
                batch.append(self._queue.get())
            batch = [each for each in batch if each[1].set_running_or_notify_cancel()]
            try:
                writer = writer or Writer(self._app.connection)
                writer.write(record for records, _ in batch for record in records)
                writer.flush()
            except DynsimError as error:
                writer = None
                for _, done in batch:
                    done.set_exception(DynsimError(f"{error}; some of the events may have arrived"))
            else:
                for _, done in batch:
                    done.set_result(None)
