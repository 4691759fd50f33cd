"""Every recorded format opens, whole, and can be carried on from."""

import gzip
import tarfile
from pathlib import Path

import msgpack
import msgspec
import pytest

from dynsim import SimilarityIndex
from dynsim.core.config import SketchConfig
from dynsim.core.events import Event, EventBatch, pack
from dynsim.core.queries import PairsQuery
from dynsim.core.search.join import Join
from dynsim.core.table import Table
from dynsim.service.roles.coordinator.batch_run import BatchRun, new_run
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.state import journal, wire
from dynsim.service.state.changelog import Loader
from dynsim.service.state.erasure import ERASURE_PREFIX, ErasedEvents, Erasure
from dynsim.service.state.manifest import FORMAT_KEY, Manifest
from dynsim.service.state.store import Store
from tests.fixtures.record import DESCRIBED, EVENTS, LATER, PLAYS, STORED
from tests.support import oracle
from tests.support.app import needs_rocksdb
from tests.support.streams import FOLDING_SIZES, index_of, parts_of

PROFILES = oracle.profiles_after(EVENTS)
FINAL = oracle.exact_pairs(PROFILES, 0.01)


@pytest.fixture(
    params=sorted(Path(__file__).with_name("fixtures").glob("v*")), ids=lambda path: path.name
)
def folder(request):
    return request.param


@pytest.fixture
def topics(folder):
    return msgpack.unpackb(gzip.decompress((folder / "topics.msgpack.gz").read_bytes()))


@pytest.fixture
def manifest(topics):
    revisions = [
        value
        for _, _, key, value in topics["manifest"]
        if key != FORMAT_KEY and not key.startswith(ERASURE_PREFIX)
    ]
    return wire.decode(revisions[-1], Manifest)


def test_saved_indexes(folder):
    index = SimilarityIndex.load(folder / "plain.dynsim")
    assert index.usage().folded_rows > 0
    index.update(*zip(*LATER, strict=True))
    assert oracle.scores(index.pairs(0.01, recall=1)) == FINAL
    if folder.name.endswith("-items"):
        assert {user: set(index.items(user)) for user in index.users()} == PROFILES
    plays = SimilarityIndex.load(folder / "activity.dynsim")
    assert (
        plays.compare("a", "b").intersection == len(oracle.active_profiles(PLAYS, 2, 45)["a"]) > 0
    )


@pytest.mark.parametrize("from_disk", [False, pytest.param(True, marks=needs_rocksdb)])
def test_rocksdb_the_changelog_and_the_updates(folder, topics, manifest, from_disk, tmp_path):
    if from_disk:
        with tarfile.open(folder / "state.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
    store, samples = Store(tmp_path), b""
    store.open("app", manifest)
    later = pack(
        EventBatch.of([Event(*event) for event in LATER]),
        manifest.sketch.seed,
        manifest.shards,
        with_names=manifest.sketch.keep_items,
    )
    for shard in range(manifest.shards):
        loader, start = Loader(Table(manifest.sketch)), store.offset(shard)
        assert bool(start) == from_disk
        for entries in store.read(shard):
            loader.load(entries)
        loader.load((k, v) for p, at, k, v in topics["changelog"] if p == shard and at >= start)
        assert loader.finish()
        for partition, offset, key, value in topics["updates"]:
            if key:
                assert wire.Marker.decode(value).encode(value[0]) == value
            elif partition == shard and offset >= loader.header.position:
                loader.table.apply_packed(wire.body_of(value, wire.NEWEST_FORMAT), offset)
        loader.table.apply_packed(later[shard], 10**6)
        for user in loader.table.names() if manifest.sketch.keep_items else ():
            items = loader.table.items
            assert set(items.names(items.held_by(user)[0])) == PROFILES[user]
        samples += b"".join(part for part, _ in loader.table.samples(10**6))
    store.close()
    found = [
        pair
        for part in parts_of(Join(PairsQuery(threshold=0.01, recall=1).search(), samples))
        for pair in part
    ]
    assert oracle.scores(found) == FINAL


def test_an_unfinished_query(topics, manifest):
    entries = {key.decode(): value for _, _, key, value in topics["journal"]}
    places = (
        journal.router_key(f"{topic}/{n}")
        for topic in manifest.topic_ids.values()
        for n in range(3)
    )
    assert (
        sum(
            wire.decode(entries[key], journal.RouterEntry).offset
            for key in places
            if key in entries
        )
        > 300
    )
    last = wire.decode(entries[journal.COORDINATOR_KEY], journal.CoordinatorEntry).next_query - 1
    entry = wire.decode(entries[journal.query_key(last)], journal.QueryEntry)
    run = QueryRun(
        msgspec.structs.replace(entry, published=0), manifest.sketch, manifest.shards, 1 << 20
    )
    assembler = wire.ReplyAssembler()
    for _, offset, key, value in topics["results"]:
        if (reply := assembler.add(key, value)) and reply.query == last:
            assert offset >= entry.results_from
            run.accept(reply)

    ((partition, _, _, value),) = (
        record for record in topics["tasks"] if wire.Task.decode(record[3]).query == last
    )
    task, chunks = (
        wire.Task.decode(value),
        {key: value for _, _, key, value in topics["snapshots"]},
    )
    assert task.encode(value[0]) == value
    block = b"".join(chunks[wire.chunk_key(span.attempt, span.first)] for span in task.left)
    join = Join(run.query.search()._replace(method=task.method), block)
    join.cursor = wire.decode(entries[journal.joiner_key(partition)], journal.JoinerEntry).cursor
    assert join.cursor
    for part in parts_of(join):
        pairs = wire.PackedPairs.of(part)
        run.accept(wire.ReplyRecord(last, task.step, task.number, join.finished, pairs=pairs))
    answers = []
    while rows := run.take_rows(100):
        answers += rows
    assert answers
    assert sorted(answers) == sorted(index_of(STORED, **FOLDING_SIZES).ask(run.query))


@pytest.mark.parametrize("folder", [Path(__file__).with_name("fixtures") / "v2"], ids=["v2"])
def test_an_erasure(topics, manifest):
    records = {key: value for _, _, key, value in topics["manifest"]}
    assert records[FORMAT_KEY] == b"\x02"
    (erasure,) = (
        wire.decode(v, Erasure) for k, v in records.items() if k.startswith(ERASURE_PREFIX)
    )
    (events,) = (topic for name, topic in manifest.topic_ids.items() if name.endswith(".events"))
    erased = ErasedEvents([erasure])
    partition, end = max(enumerate(erasure.ends[events]), key=lambda each: each[1])
    assert [erased.covers("gone", events, partition, at) for at in (end - 1, end)] == [True, False]
    assert not erased.covers("u0", events, partition, 0)


def test_a_joiner_entry_with_tasks_ahead():
    stored = "0183a66f666673657404a6637572736f7207a56168656164820292060903920900"
    expected = journal.JoinerEntry(4, 7, {2: (6, 9), 3: (9, 0)})
    assert wire.decode(bytes.fromhex(stored), journal.JoinerEntry) == expected


def test_a_batch_of_neighbors_queries():
    stored = bytes.fromhex(
        "028ba66e756d62657207a871756572795f6964a27131a57175657279c43a7b2274797065223a226e65696768"
        "626f72732d6261746368222c22746f705f6b223a332c227573657273223a5b22616461222c22626f62225d7d"
        "a76172726976656401a8646561646c696e6502a77461726765747380ac726573756c74735f66726f6d00ab62"
        "6c6f636b5f627974657301aa73746570735f73656e7402a97075626c697368656402a76d656d626572739294"
        "a27131a361646102c294a27132a3626f6200c2"
    )
    run = BatchRun(wire.decode(stored, journal.QueryEntry), SketchConfig(), 1, 1 << 20)
    run.fail("late", "service")
    assert [(done.query_id, done.pairs) for done in run.dones()] == [("q1", 2), ("q2", 0)]
    assert (run.query.users, run.query.top_k) == (["ada", "bob"], 3)
    assert wire.encode(run.entry, run.format) == stored


def test_ordered_updates_of_format_2():
    day, events = 86_400_000, [Event("7", "42", -1, 9000), Event("7", "42", 1, 5000)]
    stored = bytes.fromhex("020d0007c733e839ac2823000000000c0007c733e839ac881300000000")
    assert pack(EventBatch.of(events, in_order=True), 0, 1)[0] == stored[1:]
    table = Table(SketchConfig(min_count=1, expire_after_ms=day))
    table.apply_packed(wire.body_of(stored, wire.NEWEST_FORMAT), 0)
    table.settle()
    assert table.names() == ["7"]


def test_the_entries_of_live_lists():
    order = bytes.fromhex(
        "0285a5717565727907a47374657001a6736561726368c41a7b2274797065223a227761746368222c22746f70"
        "5f6b223a337da8746f7069635f6964a174af706172746974696f6e5f636f756e7404"
    )
    query = b'{"type":"watch","top_k":3}'
    assert wire.decode(order, journal.WatchEntry) == journal.WatchEntry(7, 1, query, "t", 4)
    lists = bytes.fromhex("0282a8616e73776572656407ab7374616c655f73696e6365cf0000018bcfe56800")
    assert wire.decode(lists, journal.ListsEntry) == journal.ListsEntry(7, 1_700_000_000_000)


@pytest.mark.parametrize("name", ["v2-items", "v3-items"])
def test_a_recommend_is_replayed_from_its_replies(name):
    packed = (Path(__file__).with_name("fixtures") / name / "topics.msgpack.gz").read_bytes()
    topics, assembler = msgpack.unpackb(gzip.decompress(packed)), wire.ReplyAssembler()
    stored = (v for _, _, key, v in topics["journal"] if key.startswith(b"query/") and v)
    entries = [wire.decode(value, journal.QueryEntry) for value in stored]
    entry = next(each for each in entries if b'"type":"recommend' in each.query)
    config = SketchConfig.from_options(**FOLDING_SIZES, keep_items=True)
    run, messages = new_run(entry, config, 2, 1 << 20), []
    for _, _, key, value in topics["results"]:
        if (reply := assembler.add(key, value)) and reply.query == entry.number:
            run.accept(reply)
    while rows := run.take_rows(100):
        messages += run.messages(rows)
    profiles, model = oracle.profiles_after(STORED[:-100]), "ridge" if entry.members else "votes"
    found = [(each.item, each.score) for each in messages if each.user == "u0"]
    oracle.check_recommended(found, oracle.recommended(profiles, profiles["u0"], "u0", model=model))
    assert len(found) == 20
    assert run.is_over


def test_the_descriptions_of_format_3():
    folder = Path(__file__).with_name("fixtures") / "v3-items"
    index = SimilarityIndex.load(folder / "plain.dynsim")
    assert [index.description(row.item) for row in DESCRIBED] == DESCRIBED
    topics = msgpack.unpackb(gzip.decompress((folder / "topics.msgpack.gz").read_bytes()))
    entries = {key.partition(b"/")[0]: value for _, _, key, value in topics["journal"]}
    assert wire.decode(entries[b"description"], journal.KeptDescription) == journal.KeptDescription(
        2, DESCRIBED[0]
    )
    assert list(
        wire.decode(entries[b"descriptions"], journal.DescriptionsEntry).offsets.values()
    ) == [3]
