"""A real cluster on the loopback address. Each node is a broker and a controller."""

from concurrent.futures import ThreadPoolExecutor

from dynsim.local.broker import Broker
from dynsim.local.processes import free_port
from tests.support.kafka import IMPATIENT, Cluster, wait_until

SETTINGS = IMPATIENT | {
    "offsets.topic.replication.factor": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
    "transaction.state.log.num.partitions": "1",  # so that one broker coordinates them all
    "broker.session.timeout.ms": "4000",
    "broker.heartbeat.interval.ms": "500",
}


class Node(Broker):
    def __init__(self, directory, number, controllers, overrides, classes):
        super().__init__(directory, overrides=SETTINGS | {"node.id": str(number)} | overrides)
        self._number, self._controllers, self._classes = number, controllers, classes
        self.cluster_id = "ZHluc2ltLXRlc3QtY2x1cw"

    def _quorum(self):
        voters = ",".join(f"{number}@{address}" for number, address in self._controllers.items())
        return self._controllers[self._number], voters

    def _launch(self, command, settings):
        at = command.index("-cp") + 1
        path = ":".join([command[at], *map(str, self._classes)])
        quick = "-XX:TieredStopAtLevel=1"  # three optimising compilers would starve a small machine
        return super()._launch(
            [command[0], quick, *command[1:at], path, *command[at + 1 :]], settings
        )

    def _fence_last_run(self):
        """The other controllers have seen to it."""


class ThreeBrokers:
    """`classes` are further folders for the class path. Topics have one replica by default."""

    def __init__(self, directory, overrides=None, classes=()):
        controllers = {number: f"127.0.0.1:{free_port()}" for number in (1, 2, 3)}
        self.nodes = {
            number: Node(directory / str(number), number, controllers, overrides or {}, classes)
            for number in controllers
        }
        self.address = ",".join(node.address for node in self.nodes.values())
        self._starters = ThreadPoolExecutor(3)  # a child dies with the thread that started it

    def __enter__(self):
        try:
            list(self._starters.map(Node.start, self.nodes.values()))
        except BaseException:
            self.__exit__()
            raise
        self.cluster = Cluster(self.address)
        return self

    def __exit__(self, *_):
        for node in self.nodes.values():
            node.kill()
        self._starters.shutdown()

    def kill_leader(self, topic, partition=0):
        node = self.nodes[self.cluster.partition(topic, partition).leader]
        node.kill()
        return node

    def kill_transaction_coordinator(self):
        return self.kill_leader("__transaction_state")

    def restart(self, node):
        self._starters.submit(node.start).result()
        self.wait_until_whole()

    def wait_until_whole(self):
        def in_sync():
            topics = self.cluster.admin.list_topics(timeout=30).topics.values()
            partitions = [each for topic in topics for each in topic.partitions.values()]
            return all(len(p.isrs) == len(p.replicas) and p.leader >= 0 for p in partitions)

        wait_until(in_sync, "every replica to catch up", 120)
