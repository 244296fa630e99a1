"""A DSP at several addresses: one that is silent or failing, standbys, and a resolver that fails."""

import asyncio
import socket

import pytest

from allocator.errors import InputError
from gateway.config import load_config
from tests.support.dsps import forward, listed, settled, silent, states, swept
from tests.support.gateway import eventually, logged, write_config

ORDINARY = "4.2"


def named(resolver, *machines):
    resolver.names["dsp.test"] = [each.host for each in machines]
    return {"url": f"http://dsp.test:{machines[0].port}"}


async def test_a_silent_first_address_is_overtaken_set_aside_and_later_taken_back(
    start, three, resolver, clock
):
    first, second, _ = three
    first.die()
    with silent(first.host, first.port):
        gateway = await start(upstream=named(resolver, first, second), timeouts={"connect_seconds": 60})
        assert await forward(gateway, count=20, at_once=4) == {200: 20}
        await eventually(lambda: states(gateway) == ["unreachable", "healthy"])
    await first.start()
    await swept(gateway, clock, 2)
    await settled(gateway)
    assert await forward(gateway, ORDINARY, 4) == {200: 4}
    assert (states(gateway), bool(first.bodies)) == (["healthy", "healthy"], True)


async def test_one_that_accepts_but_never_shakes_hands_is_overtaken_too(start, secure):
    upstream, (first, second) = secure
    first.die()
    with socket.create_server((first.host, first.port)):
        gateway = await start(upstream=upstream | {"addresses": [first.host, second.host]})
        assert await forward(gateway, count=3) == {200: 3}


async def test_load_is_spread_over_the_addresses_and_the_url_still_names_the_dsp(start, three, resolver):
    async def together(number, body):
        await arrived.wait()
        return 200

    arrived = asyncio.Barrier(12)
    for machine in three:
        machine.answer = together
    gateway = await start(upstream=listed(three))
    assert await forward(gateway, count=24, at_once=12) == {200: 24}
    assert [len(machine.bodies) for machine in three] == [8, 8, 8]
    assert {head.split(b"\r\n")[1] for head in three[2].heads} == {b"Host: dsp.test:%d" % three[0].port}
    assert resolver.asked == 0


async def test_with_every_address_set_aside_each_is_still_tried(start, three):
    gateway = await start(upstream=listed(three))
    for machine in three:
        machine.die()
    answer = await gateway.send("A", "2.2")
    assert (answer.headers["Proxy-Status"], states(gateway)) == (
        "fairgate; error=connection_refused",
        ["unreachable"] * 3,
    )
    await three[2].start()
    assert await forward(gateway) == {200: 1}


async def test_an_address_whose_answers_fail_is_tried_again_only_with_ordinary_requests(start, three, clock):
    bad = three[0]
    bad.status = 503
    gateway = await start(upstream=listed(three), timeouts={"upstream_idle_seconds": 1})
    assert await forward(gateway, count=10) == {503: 1, 200: 9}
    for status in (503, 200):
        bad.status = status
        await swept(gateway, clock, 30)
        await eventually(lambda: len(bad.writers) > len(bad.bodies))
        await settled(gateway)
        assert await forward(gateway, count=6, at_once=3) == {200: 6}
        assert await forward(gateway, ORDINARY) == {status: 1}
    assert len(bad.bodies) == 3


@pytest.mark.parametrize("fault", ["refuses", "fails"])
async def test_a_standby_is_used_only_while_every_main_address_is_set_aside(start, three, clock, fault):
    main, standby, _ = three
    timeouts = {"upstream_age_seconds": 10, "upstream_idle_seconds": 100}
    gateway = await start(upstream=listed([main], [standby]), timeouts=timeouts)
    assert (await forward(gateway, count=4), standby.writers) == ({200: 4}, [])
    main.status = 503
    if fault == "refuses":
        main.die()
        await eventually(lambda: not gateway.service.engine.lines.all()[0].connections)
    assert (await forward(gateway, count=10))[200] == len(standby.bodies) == (10 if fault == "refuses" else 5)
    main.status = 200
    if fault == "refuses":
        await main.start()
    for _ in range(2):
        await swept(gateway, clock, 11)
        await settled(gateway)
        await forward(gateway, ORDINARY, 3)
    standby.bodies.clear()
    assert (await forward(gateway, count=4), standby.bodies) == ({200: 4}, [])


async def test_a_standby_that_comes_back_gets_no_traffic(start, three, clock):
    main, standby, _ = three
    gateway = await start(upstream=listed([main], [standby]))
    main.die()
    standby.die()
    await forward(gateway)
    await asyncio.gather(main.start(), standby.start())
    await swept(gateway, clock, 2)
    await settled(gateway)
    assert await forward(gateway, ORDINARY, 8, at_once=4) == {200: 8}
    assert (states(gateway), standby.bodies) == (["healthy", "healthy"], [])


@pytest.mark.parametrize("fault", ["fails", "hangs"])
async def test_the_last_good_addresses_outlast_the_resolver_and_a_reload(start, one, resolver, clock, fault):
    gateway = await start(upstream=named(resolver, one))
    assert await forward(gateway) == {200: 1}
    resolver.error, asked = socket.gaierror(socket.EAI_AGAIN, "Temporary failure"), resolver.asked
    if fault == "hangs":
        resolver.may_answer.clear()
    await gateway.service.control.reload("test")
    for _ in range(3):
        await swept(gateway, clock, 6)
        assert await forward(gateway) == {200: 1}
    assert (len(one.writers), gateway.service.control.dsp_state) == (4, "healthy")
    assert resolver.asked - asked == 1 if fault == "hangs" else resolver.asked > asked
    resolver.may_answer.set()


async def test_a_numeric_standby_serves_when_the_name_has_never_been_found(start, one, resolver):
    resolver.may_answer.clear()
    gateway = await start(upstream={"url": f"http://dsp.test:{one.port}", "standbys": [one.host]})
    assert await forward(gateway) == {200: 1}
    resolver.may_answer.set()


async def test_but_not_while_a_prompt_resolver_is_still_being_asked(start, three, resolver, monkeypatch):
    monkeypatch.setattr("gateway.upstream._servers.HEAD_START_SECONDS", 60)
    gateway = await start(upstream=named(resolver, three[0]) | {"standbys": [three[1].host]})
    assert (await forward(gateway), len(three[0].bodies)) == ({200: 1}, 1)


async def test_an_old_connection_is_kept_until_its_replacement_is_open(start, one, clock, caplog):
    gateway = await start(upstream=listed([one]), timeouts={"upstream_age_seconds": 2})
    await forward(gateway)
    one.stop_listening()
    for srv in ("2.2", ORDINARY, "2.2"):
        await swept(gateway, clock, 3)
        await settled(gateway)
        assert await forward(gateway, srv, 4, at_once=2) == {200: 4}
    assert (len(one.writers), logged(caplog, "dsp-unreachable")[0]["address"]) == (1, one.address)
    await one.start()
    await swept(gateway, clock, 3)
    await eventually(lambda: len(one.writers) > 1 and one.writers[0].is_closing())


async def test_requests_that_find_no_connection_in_time_are_told_that_the_dsp_saw_nothing(start, one, clock):
    one.die()
    with silent(one.host, one.port):
        gateway = await start(upstream=listed([one]), timeouts={"connect_seconds": 60})
        sent = asyncio.gather(*(gateway.send("A") for _ in range(20)))
        await eventually(lambda: gateway.service.gate.lanes.ordinary.in_flight.held == 20)
        clock.now += 61
        assert {(each.status, "has not seen" in each.json()["detail"]) for each in await sent} == {
            (504, True)
        }


async def test_a_request_that_a_stop_has_ended_is_not_sent_when_a_connection_comes(start, one, resolver):
    resolver.may_answer.clear()
    gateway = await start(upstream=named(resolver, one))
    sent = asyncio.ensure_future(forward(gateway))
    await eventually(lambda: gateway.service.gate.lanes.priority.in_flight.held)
    gateway.service.gate.lives.stop()
    resolver.may_answer.set()
    assert (await sent, one.bodies) == ({502: 1}, [])


def test_an_address_may_have_its_own_port(tmp_path):
    written = ["dsp-b.example", " 192.0.2.7:8443", "2001:db8::7", "[2001:db8::7]", "[2001:db8::7]:1"]
    upstream = load_config(write_config(tmp_path, upstream={"addresses": written})).upstream
    assert [port for _, port in upstream.addresses] == [0, 8443, 0, 0, 1]
    assert upstream.model_dump(mode="json")["addresses"][:3] == [
        "dsp-b.example",
        "192.0.2.7:8443",
        "[2001:db8::7]",
    ]


@pytest.mark.parametrize(
    "written", ["https://dsp.example", "", 7, "a b", "a,b", "dsp:port", "dsp:70000", "1:2:3"]
)
def test_anything_else_is_refused(tmp_path, written):
    with pytest.raises(InputError, match=r"upstream\.standbys.*is not a host"):
        load_config(write_config(tmp_path, upstream={"standbys": [written]}))
