"""The evaluation: its figures against plain sums, and that no split gives its answers away."""

import json
import math
import random

import pytest

import dynsim
from dynsim import InputError, SimilarityIndex, evaluate
from dynsim.core.evaluation.log import Log
from dynsim.core.evaluation.splits import split_log
from tests.core.test_recommend_models import tastes

SPLITS = ["time", "last", "random", "replay"]


def timed(profiles, seed=0):
    rows = [(user, item) for user in profiles for item in sorted(profiles[user])]
    random.Random(seed).shuffle(rows)
    return [(*row, 1, 10**9 + at) for at, row in enumerate(rows)]


def run(events, **options):
    return evaluate(*map(list, zip(*events, strict=True)), **options)


def firsts(found):
    return {row.method: row for row in found if row.group == "all"}


@pytest.mark.parametrize("split", SPLITS)
def test_planted_tastes_beat_the_popular_items(split):
    events, shares = [e for e in timed(tastes(1, users=150)) if "taste" in e[1]], []
    found = run(events, split=split, top_k=10, progress=shares.append)
    rows = firsts(found)
    assert list(rows) == ["ridge", "votes", "popular"]
    assert min(rows["ridge"].recall, rows["votes"].recall) > 3 * rows["popular"].recall
    for row in found:
        for name in ("recall", "ndcg", "hit_rate", "coverage"):
            assert (
                0
                <= getattr(row, f"{name}_low")
                <= getattr(row, name)
                <= getattr(row, f"{name}_high")
                <= 1
            )
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert run(events[::-1], split=split, top_k=10)[0] == found[0]


def test_the_figures_are_those_of_plain_sums():
    events = timed(tastes(2, users=80))
    train, test = events[:1100], events[1100:]
    index, wanted = SimilarityIndex(keep_items=True), {}
    index.update(*zip(*(event[:2] for event in train), strict=True))
    for user, item, *_ in test:
        wanted.setdefault(user, set()).add(item)
    tops = {user: index.recommend(user, 5).item.tolist() for user in wanted}
    ranks = {
        user: [n for n, item in enumerate(tops[user]) if item in wanted[user]] for user in tops
    }

    def gain(places):
        return sum(1 / math.log2(place + 2) for place in places)

    expected = [
        len(wanted),
        sum(len(ranks[user]) / len(wanted[user]) for user in wanted) / len(wanted),
        sum(gain(ranks[u]) / gain(range(min(5, len(wanted[u])))) for u in wanted) / len(wanted),
        sum(map(bool, ranks.values())) / len(wanted),
        len(set().union(*tops.values())) / len({event[1] for event in train}),
    ]
    held_out = tuple(zip(*(event[:2] for event in test), strict=True))
    for given in (train, events):  # a test row among the events is taken out of them
        found = run(given, test=held_out, top_k=5)
        assert list(found[0][2:7]) == pytest.approx(expected)
    assert found.to_polars().rows() == list(found)
    assert found.to_pandas()["method"].tolist() == ["ridge", "votes", "popular"]


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("seed", range(3))
def test_no_later_event_and_no_test_row_is_learnt(split, seed):
    rng = random.Random(seed)
    events = [
        (
            rng.randrange(30),
            rng.randrange(25),
            rng.choices([1, -1, "clear"], [70, 25, 1])[0],
            10**9 + rng.randrange(200),
        )
        for _ in range(900)
    ]
    log, rounds = split_log(Log.of(*zip(*events, strict=True)), split, None, seed)
    learnt, questions = [], 0
    for each in rounds:
        learnt += each.learnt.tolist()
        held = log.take(learnt).profiles()
        unlearnt = sorted(set(range(len(events))) - set(learnt))
        adds = {(log.users[row], log.items[row]): row for row in unlearnt if log.ops[row] == 1}
        for pair in ((user, item) for user, items in each.wanted.items() for item in items):
            assert pair[1] not in held.get(pair[0], ())
            assert split == "random" or max(log.times[learnt], default=0) <= log.times[adds[pair]]
            assert pair in adds
            questions += 1
        if split == "time":
            assert max(log.times[learnt]) < min(log.times[unlearnt])
    assert learnt == sorted(set(learnt))
    assert questions > 20


def test_a_user_whose_newest_item_only_later_users_share_is_not_helped_by_them():
    events = [("ada", "tea", 1, 1), ("ada", "jam", 1, 2)]
    events += [
        (f"u{n}", item, 1, 9 + at) for n in range(5) for at, item in enumerate(["tea", "jam", n])
    ]
    assert {row.recall for row in run(events, split="last")} == {0}


def test_new_users_are_counted_apart_and_get_the_popular_items():
    events = [(f"old {n}", item, 1, 1) for n in range(6) for item in ("hit", n % 2)]
    events += [("old 0", "odd", 1, 2), ("new 1", "hit", 1, 2), ("new 2", "hit", 1, 2)]
    rows = [
        (row.group, row.users, row.recall) for row in run(events, top_k=1) if row.method == "ridge"
    ]
    assert rows == [("all", 3, 2 / 3), ("returning", 1, 0), ("new", 2, 1)]


def test_a_replay_learns_each_event_after_asking_about_it():
    events = [(f"u{n}", "tea", 1, n) for n in range(8)] + [
        (f"u{n}", "jam", 1, 9 + n) for n in (0, 1)
    ]
    assert [firsts(run(events, split=split))["ridge"].recall for split in ("time", "replay")] == [
        0,
        0.5,
    ]


def test_the_interval_narrows_with_more_users():
    events = timed(tastes(3))
    few, many = (run(events, split="random", max_users=count)[0] for count in (20, None))
    assert (few.users, many.users) == (20, 300)
    assert few.recall_high - few.recall_low > 2 * (many.recall_high - many.recall_low) > 0


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        *(({"split": split}, "needs the events' times") for split in ("time", "last", "replay")),
        ({"expire_after": "1d"}, "needs the events' times"),
        ({"split": "later"}, "must be one of time, last, random, replay"),
        ({"times": [5, 5]}, "all events have one time"),
        ({"test": ([], [])}, "nothing to test on"),
        ({"test": ([1], [2]), "split": "random"}, "not both"),
        ({"top_k": 0}, "top_k must be"),
    ],
)
def test_what_cannot_be_evaluated_is_named(options, problem):
    with pytest.raises(InputError, match=problem):
        evaluate([1, 2], [3, 4], **options)


def test_the_command_gives_the_librarys_rows(dynsim, tmp_path):
    events = timed(tastes(4, users=60))
    events += [("u1", "", "clear", ""), ("u2", "hit 1", "remove", 10**9 + 9000)]
    for name, rows, columns in (
        ("timed", events, 4),
        ("plain", events, 3),
        ("test", events[:99], 2),
    ):
        lines = [("user", "item", "op", "time"), *rows]
        (tmp_path / f"{name}.csv").write_text(
            "".join(",".join(map(str, line[:columns])) + "\n" for line in lines)
        )
    events[-2] = ("u1", None, "clear", events[-3][3])
    columns = list(zip(*events, strict=True))

    def printed(*flags):
        lines = dynsim("evaluate", *flags, "--output-format", "jsonl").stdout.splitlines()
        return [tuple(json.loads(line).values()) for line in lines]

    assert printed("timed.csv", "--top-k", 5) == list(evaluate(*columns, split="time", top_k=5))
    assert printed("plain.csv", "--novelty", 0) == list(evaluate(*columns[:3], novelty=0))
    test = columns[0][:99], columns[1][:99]
    assert printed("timed.csv", "--test", "test.csv") == list(evaluate(*columns[:3], test=test))
    assert (
        "needs the events' times"
        in dynsim("evaluate", "plain.csv", "--split", "last", status=2).stderr
    )
    with (tmp_path / "timed.csv").open("a") as file:
        file.write("u1,late,add,\n")
    assert "1 of the 1,023 events have no time" in dynsim("evaluate", "timed.csv", status=2).stderr


def test_the_popular_items_follow_the_indexs_settings():
    old = [(user, f"old {item}", 10**9) for user in range(80) for item in range(3)]
    new = [(100 + user, f"new {user % 3}", 10**9 + 10**7 + user) for user in range(90)]
    users, items, times = zip(*old, *new, strict=True)
    for expire_after, recall in ((None, 0), ("30d", 1)):
        found = dynsim.evaluate(users, items, None, times, top_k=3, expire_after=expire_after)
        assert {row.recall for row in found} == {recall}
