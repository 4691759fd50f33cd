"""What `Client.watch` returns: a reader of the neighbours topic."""

from collections.abc import Callable

from dynsim.core.search.list_keeper import Lists
from dynsim.core.watch import Watch
from dynsim.errors import DynsimError
from dynsim.formats.list_messages import decode_list
from dynsim.kafka.admin import Admin
from dynsim.service.settings import App
from dynsim.service.state.lists_topic import ListsTopic, user_of


class TopicWatch(Watch):
    """It gives what has been published, so its first call leaves out users with no neighbour."""

    def __init__(self, app: App, admin: Admin, new_check: Callable[[], Callable[[], None]]) -> None:
        self._lists, self._new_check = ListsTopic(app, admin), new_check
        self._topic = admin.existing_topic(self._lists.name)
        self._positions = admin.start_offsets(self._topic.partitions)
        self._has_begun = False

    def changes(self) -> Lists:
        if self._lists.find(expected=True) != self._topic:
            raise DynsimError(f"{self._lists.name} was deleted or changed; call watch again")
        latest: dict[str, bytes | None] = {}
        reached = self._positions
        for messages, positions in self._lists.read(self._positions, self._new_check()):
            latest |= {user: each.value() for each in messages if (user := user_of(each))}
            reached = dict(positions)
        changes = {u: decode_list(value) for u, value in latest.items() if value or self._has_begun}
        self._positions, self._has_begun = reached, True
        return changes
