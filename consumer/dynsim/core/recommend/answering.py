"""Answers a question from one table that has every user."""

import numpy as np

from dynsim.core.recommend.kept_items import HASH, hashes_of
from dynsim.core.recommend.question import NOTHING, Question
from dynsim.core.recommend.recommendations import Recommendations
from dynsim.core.recommend.recommender import Recommender
from dynsim.core.table import Table


def answers(
    table: Table, question: Question, users: list[str], recommender: Recommender | None = None
) -> list[Recommendations]:
    """For the first user, and more as time allows. The user "" holds the question's items."""
    seed, sources = table.config.seed, (table.items, table.descriptions)
    hashed, unknown_items = question.hashed(seed), _held_by_nobody(table, question.named_items)
    all_near, pages = (recommender or table.recommender).find(*sources, hashed, users), []
    for user, near in zip(users, all_near, strict=False):
        popular, user_count = NOTHING, 0
        if question.needs_filling(len(near.items)):
            rest, user_count = hashed.for_the_rest(hashes_of(near.items, seed)), table.user_count()
            (popular,) = table.recommender.find(*sources, rest, [user])
        unknown_users = () if near.is_known else (user,)
        pages.append(question.page(near, popular, user_count, unknown_users, unknown_items))
    return pages


def _held_by_nobody(table: Table, items: list[str]) -> tuple[str, ...]:
    if not items:
        return ()
    holders = np.frombuffer(table.items.holders(hashes_of(items, table.config.seed)), HASH)
    return tuple(item for item, count in zip(items, holders.tolist(), strict=True) if not count)
