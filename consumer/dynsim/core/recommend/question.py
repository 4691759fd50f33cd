"""What any ranking of items asks, and how the rows that were found become its answer."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import msgspec

from dynsim.core.native import Bytes, ffi
from dynsim.core.recommend.kept_items import hashes_of, lend
from dynsim.core.recommend.model import POPULAR, Model
from dynsim.core.recommend.recommendations import POPULAR_SOURCE, Offer, Recommendations

_MOST_ROWS = 2**32


class Found(NamedTuple):
    """Columns, best first. A popular item's score is still its number of holders."""

    is_known: bool = True
    items: tuple[str, ...] = ()
    scores: tuple[float, ...] = ()
    titles: tuple[str | None, ...] | None = None
    because: tuple[list[str], ...] | None = None


NOTHING = Found()


class Hashed(NamedTuple):
    """The fields of `ds_question`."""

    model: Model
    top_k: int
    items: Bytes
    excluded: Bytes
    only: Bytes
    tags: bytes
    has_only: bool
    explain: bool

    def lent(self) -> tuple[Any, object]:
        """The struct, and what must be held for as long as it is used."""
        hashes = [lend(each) if each else () for each in self[2:6]]
        return ffi.new("ds_question *", (*self[:2], *hashes, *self[6:])), hashes

    def for_the_rest(self, offered: bytes) -> Self:
        """Asks for the popular items that fill a list, which has these hashes so far."""
        return self._replace(
            model=POPULAR._replace(min_voters=self.model.min_voters),
            top_k=self.top_k - len(offered) // 8,
            excluded=bytes(self.excluded) + offered,
        )


class Question(msgspec.Struct, array_like=True):
    """It is stored with a batch, so the order of its fields is a format.

    `items` are all that the asker holds, or for a user their latest, with no repeats.
    """

    model: Model
    top_k: int
    offset: int = 0
    items: list[str] = []
    exclude: list[str] = []
    only: list[str] | None = None
    tags: list[str] = []
    fallback: bool = False
    explain: bool = False
    is_popular: bool = False  # it has no items, and so is all fallback

    @property
    def depth(self) -> int:
        return min(self.offset + self.top_k, _MOST_ROWS)

    @property
    def named_items(self) -> list[str]:
        return list(dict.fromkeys([*self.items, *self.exclude, *(self.only or ())]))

    def needs_filling(self, count: int) -> bool:
        return (self.fallback or self.is_popular) and count < self.depth

    def hashed(self, seed: int) -> Hashed:
        lists = (self.items, self.exclude, self.only or (), self.tags)
        items, excluded, only, tags = (hashes_of(each, seed) for each in lists)
        return Hashed(
            self.model, self.depth, items, excluded, only, tags, self.only is not None, self.explain
        )

    def page(
        self,
        near: Found,
        popular: Found = NOTHING,
        users: int = 0,
        unknown_users: Sequence[str] = (),
        unknown_items: Sequence[str] = (),
    ) -> Recommendations:
        """A popular item scores the share of the `users` who hold it, of the last score before."""
        _, items, scores, titles, because = near
        are_popular: tuple[bool, ...] = ()
        if popular.items:
            last, count, more = scores[-1] if scores else 1, len(items), len(popular.items)
            items += popular.items
            scores += tuple(last * (holders / max(users, holders)) for holders in popular.scores)
            titles = (titles or (None,) * count) + (popular.titles or (None,) * more)
            because = (because or ()) + tuple([] for _ in range(more))
            are_popular = (False,) * count + (True,) * more
        rows = slice(self.offset, self.depth)
        extras = (each[rows] if each else () for each in (are_popular, because, titles))
        return self._answer(items[rows], scores[rows], unknown_users, unknown_items, *extras)

    def of_offers(
        self, offers: Iterable[Offer], unknown_users: Sequence[str], unknown_items: Sequence[str]
    ) -> Recommendations:
        """The offers are one page, in any order."""
        ranked = sorted(offers, key=lambda o: (o.source == POPULAR_SOURCE, -o.score, o.item))
        items, scores, sources, because, titles = list(zip(*ranked, strict=True)) or [()] * 5
        are_popular = tuple(self.is_popular or each == POPULAR_SOURCE for each in sources)
        return self._answer(
            items, scores, unknown_users, unknown_items, are_popular, because, titles
        )

    def _answer(
        self,
        items: tuple[str, ...],
        scores: tuple[float, ...],
        unknown_users: Sequence[str],
        unknown_items: Sequence[str],
        *extras: tuple[Any, ...],
    ) -> Recommendations:
        are_popular, because, titles = (each if any(each) else () for each in extras)
        asked_for = ("source",) * self.fallback + ("because",) * self.explain
        unknown = tuple(unknown_users), tuple(unknown_items)
        return Recommendations(items, scores, *unknown, are_popular, because, titles, asked_for)
