"""Handshakes take fair turns off the loop, and what follows them is carried whole."""

import asyncio
import contextlib
import ssl
import threading

import pytest
import trustme

from gateway.engines import _handshakes
from gateway.engines._fair_queue import FairQueue
from gateway.engines._reconnects import Reconnects
from loadtests import samples
from tests.support.certificates import client_context, write_authorities, write_own
from tests.support.gateway import EUI, eventually
from tests.support.wire import post

MUTUAL = {
    "identity": {"source": "certificate", "clients": {"Supplier-A": ["A"], "runaway": ["A"]}},
    "tls": {"certificate": "server.pem", "client_ca": "ca.pem"},
}
one_engine = pytest.mark.parametrize("engine", ["httptools"])  # for what the engines share


@pytest.fixture
def ca(tmp_path):
    ca = trustme.CA()
    write_authorities(tmp_path / "ca.pem", ca)
    write_own(tmp_path / "server.pem", ca.issue_cert("127.0.0.1"))
    return ca


@pytest.fixture
def context(ca):
    return client_context(ca, certificate=ca.issue_cert("supplier-a"))


class ByHand:
    """A client's side of TLS, whose bytes the test sends when it likes."""

    def __init__(self, context):
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing, server_hostname="127.0.0.1")

    def hello(self):
        with contextlib.suppress(ssl.SSLWantReadError):
            self.tls.do_handshake()
        return self.outgoing.read()

    async def until(self, call, client):
        while True:
            with contextlib.suppress(ssl.SSLWantReadError):
                return call()
            data = await client.reader.read(65536)
            self.incoming.write(data) if data else self.incoming.write_eof()


class Steps:
    """Once held, the gateway does a step of a handshake only when the test lets it."""

    def __init__(self, real):
        self.real, self.permits, self.begun = real, None, 0

    def __call__(self, tls):
        self.begun += 1
        if permits := self.permits:
            permits.acquire(timeout=30)
        return self.real(tls)

    def hold(self):
        self.permits, self.begun = threading.Semaphore(0), 0

    def free(self):
        if permits := self.permits:
            self.permits = None
            permits.release()

    async def until_served(self, asking, link):
        """Lets one through at a time, with `link` always back in the queue first. Gives how many it took."""
        taken = 0
        while not asking.done():
            self.permits.release()
            taken += 1
            await eventually(
                lambda taken=taken: asking.done() or (self.begun > taken and link.phase == "queued")
            )
        assert asking.result() == 200
        return taken


@pytest.fixture
def steps(monkeypatch, start):
    monkeypatch.setattr(_handshakes, "_step", steps := Steps(_handshakes._step))
    yield steps
    steps.free()


async def opened_from(connect, gateway, address, proxied=False):
    if not proxied:
        return await connect(gateway, local_addr=(address, 0))
    client = await connect(gateway)
    client.write(b"PROXY TCP4 %b 127.0.0.1 1 2\r\n" % address.encode())
    return client


async def ask(client, context):
    await client.writer.start_tls(context, server_hostname="127.0.0.1")
    return (await client.ask(post()))[0]


async def crowd(connect, gateway, context, addresses, proxied=False):
    """Each begins a handshake, which is left waiting."""
    queue, hello = gateway.service.engine.handshakes.queue, ByHand(context).hello()
    before, clients = (
        queue.waiting,
        [await opened_from(connect, gateway, each, proxied) for each in addresses],
    )
    for client in clients:
        client.write(hello)
    await eventually(lambda: queue.waiting == before + len(clients))
    return clients


async def newcomer(connect, gateway, context, address, proxied=False):
    links = gateway.service.engine._links
    before = set(links)
    asking = asyncio.create_task(ask(await opened_from(connect, gateway, address, proxied), context))
    return asking, await eventually(
        lambda: next((each for each in links - before if each.phase == "queued"), 0)
    )


async def test_clients_take_turns_then_their_addresses_then_the_oldest():
    queue, served, arrivals = FairQueue(), [], "Bx3 Bx2 Bx1 Bx0 By4 By5 Az6 Az7 Cw8"

    async def wait(name):
        async with queue.turn(name[0], name[1], int(name[2])):
            served.append(name)
            await asyncio.sleep(0)

    async with queue.turn("", "", 0):
        tasks = [asyncio.create_task(wait(name)) for name in arrivals.split()]
        await asyncio.sleep(0)
        tasks[3].cancel()
    tasks[2].cancel()  # just as its turn comes
    await asyncio.wait(tasks)
    assert (" ".join(served), queue.waiting) == ("Az6 Cw8 By4 Az7 Bx2 By5 Bx3", 0)


@pytest.mark.parametrize("proxied", [False, True])
async def test_a_crowd_at_one_address_holds_up_no_other(start, connect, context, steps, proxied):
    gateway = await start(**MUTUAL, listen={"proxy_protocol_from": ["127.0.0.1/32"] * proxied})
    steps.hold()
    await crowd(connect, gateway, context, ["127.0.0.2"] * 20, proxied)
    assert await steps.until_served(*await newcomer(connect, gateway, context, "127.0.0.3", proxied)) <= 6


@one_engine
async def test_a_client_with_many_addresses_has_one_share(start, connect, ca, context, steps):
    gateway, addresses = await start(**MUTUAL), [f"127.0.1.{n}" for n in range(1, 16)]
    runaway = client_context(ca, certificate=ca.issue_cert("runaway"))
    for address in addresses:
        assert await ask(await opened_from(connect, gateway, address), runaway) == 200
    steps.hold()
    await crowd(connect, gateway, runaway, addresses)
    assert await steps.until_served(*await newcomer(connect, gateway, context, "127.0.0.3")) <= 6


@one_engine
async def test_at_a_shared_address_kept_connections_never_wait_and_a_new_one_keeps_its_place(
    start, connect, context, steps, clock
):
    gateway = await start(**MUTUAL)
    kept = await connect(gateway, ssl=context)
    assert (await kept.ask(post()))[0] == 200
    steps.hold()
    await crowd(connect, gateway, context, ["127.0.0.1"] * 5)
    waiting = await newcomer(connect, gateway, context, "127.0.0.1")
    await crowd(connect, gateway, context, ["127.0.0.1"] * 15)
    clock.now += 30  # the wait is the gateway's doing, so it is no time-out
    await eventually(lambda: gateway.service.engine.now == clock.now)
    assert (await kept.ask(post()))[0] == 200
    assert await gateway.metric("fairgate_handshakes_waiting") == 21
    assert await steps.until_served(*waiting) <= 5 + 3
    assert not gateway.service.engine.closed


@one_engine
async def test_no_work_is_spent_on_those_that_gave_up_waiting(start, connect, context, steps):
    gateway = await start(**MUTUAL)
    steps.hold()
    for client in await crowd(connect, gateway, context, ["127.0.0.1"] * 10):
        client.writer.close()
        await client.writer.wait_closed()
    asking, _ = await newcomer(connect, gateway, context, "127.0.0.1")
    steps.free()
    assert (await asking, steps.begun) == (200, 1 + 2)


@one_engine
async def test_stalled_handshakes_from_many_addresses_keep_nobody_out(start, connect, context, clock):
    gateway, hello = await start(**MUTUAL, limits={"connections": 10}), ByHand(context).hello()
    kept = await connect(gateway, ssl=context)
    assert (await kept.ask(post()))[0] == 200
    clock.now += 1
    await eventually(lambda: gateway.service.engine.now == clock.now)
    for number in range(1, 31):
        (await opened_from(connect, gateway, f"127.0.1.{number}")).write(hello[: (0, 50, None)[number % 3]])
    assert await ask(await connect(gateway), context) == 200
    assert (await kept.ask(post()))[0] == 200
    await eventually(lambda: not gateway.service.engine.handshakes.queue.waiting)
    clock.now += 11
    await eventually(lambda: gateway.service.engine.connections == 2)


@one_engine
async def test_a_stop_serves_those_whose_handshakes_are_waiting(start, connect, context, steps, clock):
    gateway = await start(**MUTUAL)
    steps.hold()
    asking, _ = await newcomer(connect, gateway, context, "127.0.0.1")
    clock.now += 5
    draining = asyncio.create_task(gateway.service.engine.drain(20))
    await asyncio.sleep(0.6)  # past the grace that any new connection has
    steps.free()
    assert await asking == 200
    await draining


async def test_a_refused_client_is_told_why(start, connect, ca):
    client = await connect(await start(**MUTUAL))
    own = ByHand(client_context(ca, certificate=trustme.CA().issue_cert("supplier-a")))
    client.write(own.hello())
    await own.until(own.tls.do_handshake, client)
    client.write(own.outgoing.read())
    with pytest.raises(ssl.SSLError, match="UNKNOWN_CA"):
        await own.until(own.tls.read, client)


@pytest.mark.parametrize("ending", ["asked", "close_notify", "damage"])
async def test_records_are_read_however_they_are_cut(start, connect, context, ending):
    gateway = await start(**MUTUAL)
    client, own = await connect(gateway), ByHand(context)
    client.write(own.hello())
    await own.until(own.tls.do_handshake, client)
    for cut in (0, 3, 100):  # the first comes with the end of the handshake
        own.tls.write(post(headers=b"Connection: close\r\n" * (cut == 100 and ending == "asked")))
        client.write(own.outgoing.read(cut))
        await asyncio.sleep(0.01)
        client.write(own.outgoing.read())
        assert (await own.until(own.tls.read, client)).startswith(b"HTTP/1.1 200")
    if ending == "close_notify":
        with contextlib.suppress(ssl.SSLWantReadError):
            own.tls.unwrap()
        client.write(own.outgoing.read())
    if ending == "damage":
        client.write(b"\x17\x03\x03\x00\x20" + bytes(32))
        assert await client.is_closed()
    else:
        await own.until(own.tls.unwrap, client)  # raises unless the gateway sent its close_notify
    await eventually(lambda: not gateway.service.engine.connections)


async def test_large_bodies_pass_both_ways_and_a_slow_reader_holds_one(start, connect, context, dsp):
    gateway, body, answer = (
        await start(**MUTUAL),
        samples.firmware(EUI["A"], 900_000, 1),
        b"0123456" * 2_000_000,
    )
    dsp.reply = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(answer), answer)
    client = await connect(gateway, ssl=context)
    client.write(post(body) + post())
    await eventually(lambda: [link.phase for link in gateway.service.engine._links] == ["writing"])
    assert [got == body for _, got in dsp.requests] == [True]
    assert [(await client.answer())[2] == answer for _ in range(2)] == [True, True]


def test_it_takes_two_busy_periods_in_a_row_to_be_named():
    reconnects, named = Reconnects(0), []
    for period, opened in enumerate(({"pool": 900, "b": 50, "c": 49}, {"b": 600, "c": 49}, {"pool": 900}), 1):
        reconnects.opened.update(opened)
        reconnects.review(5 * period - 1)
        reconnects.review(5 * period)
        named.append(reconnects.rates)
    assert named == [{}, {"b": 120}, {}]


@one_engine
@pytest.mark.parametrize("name", ["Supplier-A", "127.0.0.1"])
async def test_a_client_that_keeps_reconnecting_is_named(start, connect, context, clock, name):
    sections, options = (MUTUAL, {"ssl": context}) if name == "Supplier-A" else ({}, {})
    gateway = await start(**sections)
    for _ in range(2):
        for _ in range(50):
            await (await connect(gateway, **options)).ask(b"GET / HTTP/1.0\r\n\r\n")
        clock.now += 5
        await eventually(lambda: gateway.service.engine.now == clock.now)
    notices = gateway.service.notices
    assert f"{name} (10 a second)" in await eventually(lambda: notices.get("reconnecting"))
    assert notices["reconnecting"] in (await gateway.api("GET", "/api/live")).body.decode()
    assert await gateway.metric("fairgate_reconnects_per_second", client=name) == 10
    assert await gateway.metric("fairgate_handshakes_total", session="new") == (100 if sections else 0)
    clock.now += 5
    await eventually(lambda: "reconnecting" not in notices)
