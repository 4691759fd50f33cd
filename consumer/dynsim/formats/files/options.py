"""How a file is to be read."""

from dataclasses import dataclass
from typing import Literal

from dynsim.core.input import times
from dynsim.errors import InputError

RowLayout = Literal["events", "lists", "baskets"]


@dataclass(frozen=True)
class FileOptions:
    """None leaves a matter to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    skip_bad_rows: bool = False
    most_bad_rows: int | None = None
    layout: RowLayout = "events"
    undirected: bool = False
    raw_ids: bool = False
    sheet: str | None = None


@dataclass(frozen=True)
class ItemFields:
    """Which columns of an items file are what. None leaves one to be detected, and "" unread."""

    item_id_field: str | None = None
    tags_field: tuple[str, ...] = ()
    tag_separator: str | None = None
    title_field: str | None = None
    hidden_field: str | None = None


class CheckedTimes:
    """Reads the times of a file in which every event needs one."""

    def __init__(self, future_margin: int) -> None:
        self.latest = min(times.now() + future_margin, times.MAX_TIME)

    def __call__(self, value: object) -> int:
        if value is None:
            raise InputError(
                "there is no time, which --expire-after needs; name it with --time-field"
            )
        return times.parse_time(value, self.latest)


def time_as_given(value: object) -> object:
    """For events that are sent on. Only the workers know whether times matter, so they judge."""
    return int(value) if isinstance(value, str) and value.isdecimal() and len(value) < 19 else value
