"""What is known about items: tags, a title, and whether they are hidden."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dynsim.core.input.ids import clean_id, is_nothing
from dynsim.core.native import Array, Bytes, Output, check, ffi, lib, pointer
from dynsim.core.recommend.kept_items import hashes_of, lend
from dynsim.errors import InputError, excerpt

MAX_TAGS: int = lib.DS_MAX_TAGS
MAX_TITLE_BYTES = 4096


class Description(NamedTuple):
    """One that says nothing is the same as none."""

    item: str
    tags: tuple[str, ...] = ()
    title: str | None = None
    hidden: bool = False


_decode = msgspec.msgpack.Decoder(list[Description]).decode


def clean_tags(tags: object) -> tuple[str, ...]:
    """It takes several tags, or one. A tag is text or a whole number, as an id is."""
    if is_nothing(tags):
        return ()
    is_many = isinstance(tags, Iterable) and not isinstance(tags, str | bytes | dict)
    given: Any = tags if is_many else [tags]
    cleaned = tuple(dict.fromkeys(clean_id(tag, "tag") for tag in given))
    if len(cleaned) > MAX_TAGS:
        raise InputError(f"there are {len(cleaned):,} tags, and the most is {MAX_TAGS}")
    return cleaned


def _clean_title(title: object) -> str | None:
    if is_nothing(title):
        return None
    if isinstance(title, bool) or not isinstance(title, str | int | float | np.number):
        raise InputError(f"the title must be text, not {excerpt(title)}")
    try:
        size = len((text := str(title)).encode())
    except ValueError:
        raise InputError(f"the title {excerpt(title)} is not valid Unicode") from None
    if size > MAX_TITLE_BYTES:
        raise InputError(f"the title {excerpt(text, 30)} is longer than {MAX_TITLE_BYTES:,} bytes")
    return text or None


def clean_description(
    item: object, tags: object = None, title: object = None, hidden: object = False
) -> Description:
    """Says what is wrong with it, and names its item."""
    name = clean_id(item, "item")
    try:
        is_flag = isinstance(hidden, int | np.integer | np.bool_) and hidden in (0, 1)
        if not is_flag and not is_nothing(hidden):
            raise InputError(f"hidden must be true or false, not {excerpt(hidden)}")
        return Description(name, clean_tags(tags), _clean_title(title), is_flag and bool(hidden))
    except InputError as error:
        raise InputError(f"item {excerpt(name)}: {error}") from None


class Descriptions:
    """They lie in native memory. One thread at a time may use them."""

    def __init__(self, seed: int) -> None:
        made = ffi.new("ds_descriptions **")
        check(lib.ds_descriptions_new(seed, made))
        self.handle, self._seed = ffi.gc(made[0], lib.ds_descriptions_free), seed

    def counts(self) -> Any:
        """A `ds_description_counts`."""
        return lib.ds_descriptions_count(self.handle)

    def put(self, rows: Sequence[Description]) -> None:
        """The rows must be clean."""
        self.load(msgspec.msgpack.encode(rows))

    def load(self, exported: Bytes) -> None:
        check(lib.ds_describe(self.handle, pointer(exported), len(exported)))

    def export(self) -> bytes:
        return self._read(ffi.NULL)

    def rows(self) -> list[Description]:
        return _decode(self.export())

    def get(self, item: str) -> Description | None:
        return next(iter(self.of_hashes(hashes_of([item], self._seed))), None)

    def of_hashes(self, items: Bytes | Array) -> list[Description]:
        """It leaves out those that have none."""
        return _decode(self._read([lend(items)]))

    def sift(self, items: Array, tags: Bytes) -> bytes:
        """A bit for each hash, in ascending order: whether it is shown, and has all the tags."""
        bits = bytearray(math.ceil(len(items) / 8))
        lib.ds_descriptions_sift(self.handle, lend(items), lend(tags), pointer(bits))
        return bytes(bits)

    def tagged(self, tags: Bytes) -> bytes:
        """The hashes of the items that are not hidden, and have all the tags."""
        out = Output()
        check(lib.ds_descriptions_tagged(self.handle, lend(tags), out.handle))
        return out.take()

    def _read(self, items: Any) -> bytes:
        out = Output()
        check(lib.ds_descriptions_read(self.handle, items, out.handle))
        return out.take()
