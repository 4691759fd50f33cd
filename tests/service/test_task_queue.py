"""The joiner's queue, with a crash or a rebalance after any commit."""

import random

import pytest

from dynsim.kafka.records import Partition
from dynsim.service.roles.joiner.task_queue import TaskQueue
from dynsim.service.state import wire
from dynsim.service.state.journal import JoinerEntry

PARTITIONS = [Partition("tasks", number) for number in range(2)]


def task(query, number=0):
    return wire.Task(query, number, b"", [], None)


def test_two_queries_run_at_once_and_a_third_waits():
    queue = TaskQueue()
    queue.adopt(PARTITIONS[0], JoinerEntry(0, 0))
    for offset, query in enumerate([7, 7, 8, 9]):
        queue.add(PARTITIONS[0], offset, task(query))
    assert [work.offset for work in queue.running()] == [0, 2]
    assert queue.note(queue.running()[1], finished=True).offset == 0
    assert [work.offset for work in queue.running()] == [0, 3]
    assert queue.drop([7]) == {PARTITIONS[0]: JoinerEntry(3, 0)}


def test_an_entry_does_not_grow_with_the_tasks_that_pass_a_long_one():
    queue = TaskQueue()
    queue.adopt(PARTITIONS[0], JoinerEntry(0, 0))
    for offset, query in enumerate([7, *[8] * 100, 9]):
        queue.add(PARTITIONS[0], offset, task(query))
    for _ in range(100):
        entry = queue.note(queue.running()[1], finished=True)
    assert entry == JoinerEntry(0, 0, {8: (101, 0)})
    assert sorted(queue.queries()) == [7, 8, 9]
    assert queue.drop([8]) == {}
    assert queue.note(queue.running()[1], finished=True) == JoinerEntry(0, 0, {9: (102, 0)})


@pytest.mark.parametrize("seed", range(30))
def test_every_part_is_committed_once(seed):
    rng = random.Random(seed)
    logs, parts = {partition: {} for partition in PARTITIONS}, {}
    for number in range(24):
        log = logs[rng.choice(PARTITIONS)]
        # Control records leave gaps between the offsets.
        log[max(log, default=-1) + rng.randint(1, 2)] = task(number // 4, number)
        parts[number] = rng.randint(1, 5)
    journal = dict.fromkeys(PARTITIONS, wire.encode(JoinerEntry(0, 0)))
    queue, unread, committed = TaskQueue(), {}, []

    def resume(partition):
        entry = wire.decode(journal[partition], JoinerEntry)
        queue.release(partition)
        queue.adopt(partition, entry)
        unread[partition] = [at for at in logs[partition] if at >= entry.offset]

    for partition in PARTITIONS:
        resume(partition)
    while queue.running() or any(unread.values()):
        partition = rng.choice(PARTITIONS)
        if rng.random() < 0.1:
            resume(partition)
        for _ in range(min(rng.randint(0, 3), len(unread[partition]))):
            offset = unread[partition].pop(0)
            queue.add(partition, offset, logs[partition][offset])
        for work in queue.running():
            committed.append((work.task.number, work.cursor))
            work.cursor += 1
            entry = queue.note(work, finished=work.cursor == parts[work.task.number])
            journal[work.partition] = wire.encode(entry)
    assert sorted(committed) == [(n, part) for n, count in parts.items() for part in range(count)]
