"""Many queries that rank items, asked of the shards as one. Only a coordinator makes these."""

from dynsim.core.queries.item_requests import CountHolders, NameFirstItems, NameItems, ReadHeld
from dynsim.core.queries.protocol import Ask, Query, Run, Steps, fetch
from dynsim.core.queries.recommend_steps import Case, Work, in_groups
from dynsim.core.queries.voter_requests import (
    TOO_MANY,
    FindVotersOfEach,
    ReadHeldIfFew,
    ReadHoldings,
    ReadMostHeld,
)
from dynsim.core.recommend.question import Question

MOST_ASKERS = 500
_BATCHES_AT_ONCE, _SMALL_BATCHES_AT_ONCE = 2, 16
_ASKED_PER_STEP = 30_000  # with their holders and the askers' names, they fit a record


class RecommendBatch(Query[None], kw_only=True, tag="recommend-batch"):
    """Those who need much memory go last, one at a time, so that their failure stops no other."""

    FORMAT = 3
    REQUESTS = (
        ReadHeldIfFew,
        ReadHeld,
        CountHolders,
        FindVotersOfEach,
        ReadHoldings,
        ReadMostHeld,
        NameFirstItems,
        NameItems,
    )

    askers: list[tuple[str, Question]]  # each with their user, or ""
    is_described: bool = False  # whether there are any descriptions to consult

    @property
    def share(self) -> float:
        return max(len(self.askers) / MOST_ASKERS / _BATCHES_AT_ONCE, 1 / _SMALL_BATCHES_AT_ONCE)

    def steps(self, run: Run) -> Steps:
        users = [user for user, _ in self.askers if user]
        held = (yield from fetch(ReadHeldIfFew(users), run)) if users else {}
        work, heavy = Work(run, is_described=self.is_described), list[Case]()
        large = {n: each for n, each in enumerate(self.askers) if held.get(each[0]) == TOO_MANY}
        small = (work.case(n, *each, held) for n, each in enumerate(self.askers) if n not in large)
        for cases in in_groups(small, lambda case: len(case.asked), _ASKED_PER_STEP):
            yield from work.find_voters(cases)
            by_model: dict[bool, list[Case]] = {True: [], False: []}
            for case in cases:
                (heavy if case.is_heavy else by_model[case.question.model.is_ridge]).append(case)
            for alike in filter(None, by_model.values()):
                yield from work.answer(alike)
        for case in heavy:
            yield from work.answer([case])
        for place, (user, question) in large.items():
            yield Ask(ReadHeld([user]), lambda reply: held.update(reply.by_user))
            yield from work.find_voters(cases := [work.case(place, user, question, held)])
            del held[user]
            yield from work.answer(cases)
