"""The `forget` query."""

from collections.abc import Sequence

from dynsim.core.input.ids import clean_id
from dynsim.core.queries.protocol import AboutUsers, Reply, RowlessQuery, Run, Steps, fetch
from dynsim.core.table import Table


class Erase(AboutUsers):
    ACTION = "forget"

    def serve(self, table: Table, room: int) -> Reply:
        """One byte tells that the user was there, and leaves no item in the reply."""
        return Reply(by_user={user: table.sample(user)[:1] for user in self.users})

    @property
    def erased_users(self) -> Sequence[str]:
        return self.users


class ForgetQuery(RowlessQuery, kw_only=True, tag="forget"):
    """Erases a user, after every earlier event."""

    REQUESTS = (Erase,)

    user: str | int | float

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user = clean_id(self.user, "user")

    @property
    def format_needed(self) -> int:
        return 2  # which has erasures

    @property
    def erased_user(self) -> str:
        return str(self.user)

    def steps(self, run: Run) -> Steps:
        yield from fetch(Erase([self.erased_user]), run)
