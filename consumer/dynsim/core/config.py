"""The settings that shape stored state. They are stored with it, and cannot change."""

import operator
from typing import Any, Self

import msgspec

from dynsim.core.input.times import Duration, parse_duration
from dynsim.core.native import ffi, lib
from dynsim.errors import InputError, excerpt

DEFAULT_SAMPLE_SIZE = 1024
_NEVER_FOLD = 2**32 - 1


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Returns `value` if it is an integer in the range."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(
            f"{name} must be a whole number from {least:,} to {most:,}, not {excerpt(value)}"
        )
    return operator.index(value)


class SketchConfig(msgspec.Struct, frozen=True, kw_only=True):
    """Sizes, seed and activity policy. Zero turns off each of the last three."""

    seed: int = 0
    sample_size: int = DEFAULT_SAMPLE_SIZE
    level_capacity: int = 2 * DEFAULT_SAMPLE_SIZE
    min_count: int = 0
    expire_after_ms: int = 0
    # Unless it is on, it is left out of what is stored, which then stays in format 1.
    items_flag: bool | msgspec.UnsetType = msgspec.field(default=msgspec.UNSET, name="keep_items")

    @classmethod
    def from_options(
        cls,
        *,
        seed: int = 0,
        sample_size: int = DEFAULT_SAMPLE_SIZE,
        level_capacity: int | None = None,
        min_count: int | None = None,
        expire_after: Duration | None = None,
        keep_items: bool = False,
    ) -> Self:
        """Checks what a user gave, and fills in the defaults."""
        if keep_items not in (True, False):
            raise InputError(f"keep_items must be True or False, not {excerpt(keep_items)}")
        sample_size = whole_number("sample_size", sample_size, 4, lib.DS_MAX_SAMPLE_SIZE)
        if level_capacity is None:
            level_capacity = 2 * sample_size
        elif level_capacity != 0:
            name = "level_capacity (0 for no limit)"
            level_capacity = whole_number(name, level_capacity, sample_size, _NEVER_FOLD)
        expire_after_ms = 0 if expire_after is None else parse_duration(expire_after)
        if expire_after is not None and not expire_after_ms:
            raise InputError("expire_after must be at least 1ms; leave it out for no expiry")
        if min_count is not None:
            min_count = whole_number("min_count", min_count, 1, lib.DS_MAX_MIN_COUNT)
        return cls(
            seed=whole_number("seed", seed, 0, 2**64 - 1),
            sample_size=sample_size,
            level_capacity=level_capacity,
            min_count=min_count or int(expire_after_ms > 0),
            expire_after_ms=expire_after_ms,
            items_flag=True if keep_items else msgspec.UNSET,
        )

    @property
    def keep_items(self) -> bool:
        return self.items_flag is True

    @property
    def format(self) -> int:
        """That of whatever stores these settings."""
        return 2 if self.keep_items else 1

    def as_dict(self) -> dict[str, Any]:
        fields: dict[str, Any] = msgspec.to_builtins(self)
        return fields | {"keep_items": self.keep_items}

    @property
    def needs_times(self) -> bool:
        return self.expire_after_ms > 0

    def to_native(self) -> Any:
        capacity = self.level_capacity or _NEVER_FOLD
        fields = (self.seed, self.sample_size, capacity, self.min_count, self.expire_after_ms)
        return ffi.new("ds_config *", (*fields, self.keep_items))
