"""A DSP of several servers on loopback, and a resolver that a test controls."""

import asyncio
import contextlib
import re
import socket
import threading
from collections import Counter

from tests.support.gateway import eventually


class Resolver:
    """Stands in for `socket.getaddrinfo`. Names under .test come from `names` alone."""

    def __init__(self):
        self.names, self.error, self.asked, self._real = {}, None, 0, socket.getaddrinfo
        self.may_answer = threading.Event()
        self.may_answer.set()

    def __call__(self, host, *others, **options):
        if not str(host).endswith(".test"):
            return self._real(host, *others, **options)
        self.asked += 1
        self.may_answer.wait(30)
        if self.error or host not in self.names:
            raise self.error or socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [each for address in self.names[host] for each in self._real(address, *others, **options)]


class Machine:
    """One listening address. `answer` is given the connection's number and the body, and gives a status."""

    def __init__(self, host, port=0, tls=None):
        self.host, self.port, self.tls = host, port, tls
        self.heads, self.bodies, self.writers, self.handshakes = [], [], [], []
        self.status, self.closes = 200, False

    async def answer(self, number, body):
        return self.status

    async def start(self):
        self._server = await asyncio.start_server(
            self._serve, self.host, self.port, ssl=self.tls, backlog=1024
        )
        self.port = self._server.sockets[0].getsockname()[1]
        self.address = f"{self.host}:{self.port}"
        return self

    def stop_listening(self):
        self._server.close()

    def die(self):
        self.stop_listening()
        for writer in self.writers:
            writer.transport.abort()

    async def _serve(self, reader, writer):
        number = len(self.writers)
        self.writers.append(writer)
        self.handshakes.append(writer.get_extra_info("ssl_object"))
        with contextlib.suppress(asyncio.IncompleteReadError, OSError), contextlib.closing(writer):
            while True:
                self.heads.append(head := await reader.readuntil(b"\r\n\r\n"))
                self.bodies.append(
                    body := await reader.readexactly(int(re.search(rb"Length: (\d+)", head)[1]))
                )
                status, more = await self.answer(number, body), b"Connection: close\r\n" * self.closes
                writer.write(b"HTTP/1.1 %d Said\r\n%bContent-Length: 2\r\n\r\nok" % (status, more))
                if more:
                    return


@contextlib.asynccontextmanager
async def machines(count, tls=None):
    """At 127.0.0.2 and up, all on one port."""
    started = []
    try:
        for last in range(2, 2 + count):
            started.append(await Machine(f"127.0.0.{last}", started[0].port if started else 0, tls).start())
        yield started
    finally:
        for machine in started:
            machine.die()


@contextlib.contextmanager
def silent(host, port):
    """An address that answers no SYN, because its queue is full."""
    with socket.create_server((host, port), backlog=0), socket.create_connection((host, port)):
        yield


async def swept(gateway, clock, seconds):
    clock.now += seconds
    await eventually(lambda: gateway.service.engine.now == clock.now)


async def settled(gateway):
    """Until no name is being looked up, and no connection opened."""
    engine = gateway.service.engine
    await eventually(lambda: not engine.lines._asking() and not engine._tasks)


def listed(addresses, standbys=()):
    """An `upstream` section. Nothing may look its name up."""
    return {
        "url": f"http://dsp.test:{addresses[0].port}",
        "addresses": [each.host for each in addresses],
        "standbys": [each.address for each in standbys],
    }


async def forward(gateway, srv="2.2", count=1, at_once=1):
    """The statuses of so many requests, from that many senders who each send one after another."""
    turns, statuses = iter(range(count)), Counter()

    async def send():
        for _ in turns:
            statuses[(await gateway.send("A", srv)).status] += 1

    await asyncio.gather(*(send() for _ in range(at_once)))
    return statuses


def states(gateway):
    return [server.state for server in gateway.service.engine.lines.all()]
