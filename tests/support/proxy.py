"""A loopback proxy in front of a broker, which can spoil the replies to one type of request."""

import asyncio
import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

REQUEST_TYPES = {
    0: "Produce",
    1: "Fetch",
    2: "ListOffsets",
    3: "Metadata",
    8: "OffsetCommit",
    9: "OffsetFetch",
    10: "FindCoordinator",
    11: "JoinGroup",
    12: "Heartbeat",
    13: "LeaveGroup",
    14: "SyncGroup",
    15: "DescribeGroups",
    18: "ApiVersions",
    19: "CreateTopics",
    20: "DeleteTopics",
    22: "InitProducerId",
    23: "OffsetForLeaderEpoch",
    24: "AddPartitionsToTxn",
    25: "AddOffsetsToTxn",
    26: "EndTxn",
    28: "TxnOffsetCommit",
    32: "DescribeConfigs",
    69: "ConsumerGroupDescribe",
}
ACTIONS = ("withhold", "delay", "cut")
HOST = "127.0.0.1"


@dataclass
class Fault:
    """Strikes the first reply to a request that `only` accepts, and more for `lasting` seconds.

    The broker has then done what was asked. "withhold" leaves the connection silent for good,
    "delay" holds it up for `delay` seconds, and "cut" closes it half way through the reply. "edit"
    sends what `edit` makes of the reply.
    """

    action: str
    request_type: str
    only: Callable[[bytes], bool] = bool
    lasting: float = 0
    delay: float = 3
    edit: Callable[[bytes], bytes] = bytes
    struck_at: float | None = None

    def strikes(self, request_type, request):
        if request_type != self.request_type or not self.only(request):
            return False
        if self.struck_at is None:
            self.struck_at = time.monotonic()
            return True
        return time.monotonic() - self.struck_at < self.lasting


async def _frame(reader):
    length = await reader.readexactly(4)
    return length + await reader.readexactly(int.from_bytes(length))


def _endpoint(port):
    return HOST.encode() + port.to_bytes(4)


class Proxy:
    """Stands before each broker in `addresses`. Set `fault` to strike, and to None to stop."""

    def __init__(self, addresses):
        self.fault, self._is_down = None, False
        self.seen = Counter()
        self._ports, self._servers, self._writers = {}, [], set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        for address in addresses.split(","):
            self._call(self._listen(int(address.rpartition(":")[2])))
        self.address = ",".join(f"{HOST}:{port}" for port in self._ports.values())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._call(self._shut_down())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def spoil(self, action, request_type, **options):
        self.fault = Fault(action, request_type, **options)
        return self.fault

    def cut_every_connection(self):
        self._call(self._cut())

    @contextlib.contextmanager
    def down(self):
        """Within it, no connection gets through."""
        self._is_down = True
        self.cut_every_connection()
        yield
        self._is_down = False

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _listen(self, port):
        server = await asyncio.start_server(lambda *client: self._serve(port, *client), HOST, 0)
        self._servers.append(server)
        self._ports[port] = server.sockets[0].getsockname()[1]

    async def _cut(self):
        for writer in self._writers:
            writer.transport.abort()

    async def _shut_down(self):
        for server in self._servers:
            server.close()
        await self._cut()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    async def _serve(self, port, from_client, to_client):
        if self._is_down:
            to_client.transport.abort()
            return
        writers, tasks, asked = {to_client}, [], {}
        with contextlib.suppress(OSError, asyncio.CancelledError):
            from_broker, to_broker = await asyncio.open_connection(HOST, port)
            writers.add(to_broker)
            self._writers |= writers
            tasks = [
                asyncio.create_task(self._pass_requests(from_client, to_broker, asked)),
                asyncio.create_task(self._pass_replies(from_broker, to_client, asked)),
            ]
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        self._writers -= writers
        for each in tasks:
            each.cancel()
        for writer in writers:
            writer.close()

    async def _pass_requests(self, reader, writer, asked):
        with contextlib.suppress(OSError, EOFError):
            while request := await _frame(reader):
                key = int.from_bytes(request[4:6])
                request_type = REQUEST_TYPES.get(key, f"type {key}")
                self.seen[request_type] += 1
                asked[request[8:12]] = request_type, request
                writer.write(request)
                await writer.drain()

    async def _pass_replies(self, reader, writer, asked):
        with contextlib.suppress(OSError, EOFError):
            while reply := await _frame(reader):
                # A broker gives its own address, and the client would go round the proxy.
                for port, own in self._ports.items():
                    reply = reply.replace(_endpoint(port), _endpoint(own))
                fault, request = self.fault, asked.pop(reply[4:8])
                if fault and fault.strikes(*request):
                    if fault.action == "cut":
                        writer.write(reply[: len(reply) // 2])
                        return
                    await asyncio.sleep({"delay": fault.delay, "edit": 0}.get(fault.action, 3600))
                    reply = fault.edit(reply)
                writer.write(reply)
                await writer.drain()
