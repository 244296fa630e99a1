"""Each address's health in `status`, the metrics, the dashboard and `check --connect`."""

import asyncio
import contextlib
import json
import socket

import pytest

from tests.support.dsps import forward, listed, settled, states, swept
from tests.support.gateway import eventually, write_config
from tests.support.programs import fairgate


@pytest.fixture
def engine():
    return "httptools"


@pytest.fixture
async def gateway(start, three, resolver, clock):
    """Its first address is dead, the third is a standby, and the resolver has failed."""
    resolver.names["dsp.test"] = [each.host for each in three[:2]]
    three[0].die()
    gateway = await start(upstream={"url": f"http://dsp.test:{three[0].port}", "standbys": [three[2].host]})
    await eventually(lambda: len(states(gateway)) == 3)
    await forward(gateway)
    await settled(gateway)
    resolver.error = socket.gaierror(socket.EAI_AGAIN, "<b>No</b> answer")
    await swept(gateway, clock, 6)
    await eventually(lambda: {"dsp-addresses", "dsp-look-up"} <= gateway.service.notices.keys())
    await forward(gateway)
    return gateway


async def test_the_metrics_and_notices_follow_each_address(gateway, three, resolver, clock):
    dead, good = three[0].address, three[1].address
    assert await gateway.metric("fairgate_dsp_address_state", address=dead, state="unreachable") == 1
    assert await gateway.metric("fairgate_dsp_address_state", state="healthy") == 1
    assert await gateway.metric("fairgate_dsp_address_connections", address=good) >= 1
    assert await gateway.metric("fairgate_dsp_address_failures_total", address=dead) >= 1
    assert await gateway.metric("fairgate_dsp_connections_opened_total", handshake="none") == 2
    assert await gateway.metric("fairgate_dsp_names_failing") == 1
    resolver.error = None
    await three[0].start()
    await swept(gateway, clock, 31)
    await eventually(lambda: not {"dsp-addresses", "dsp-look-up"} & gateway.service.notices.keys())


@pytest.mark.slow
async def test_status_lists_them(gateway, three, tmp_path):
    command = ("status", tmp_path / "gateway.toml", "--url", gateway.operator)
    lines = (await asyncio.to_thread(fairgate, *command)).stdout.splitlines()
    assert any(f"set aside: {three[0].address} (" in line for line in lines)
    assert any(all(word in line for word in (three[2].address, "standby", "untried")) for line in lines)
    rows = json.loads((await asyncio.to_thread(fairgate, *command, "--format", "json")).stdout)[
        "dsp_addresses"
    ]
    assert [row["state"] for row in rows] == ["unreachable", "healthy", "untried"]


@pytest.mark.slow
async def test_the_dashboard_lists_them(gateway, three, page):
    await page.goto(gateway.operator)
    await page.locator("#dsp-addresses tr", has_text=three[0].address).get_by_text("unreachable").wait_for()
    assert await page.locator("#dsp-addresses tr").count() == 3
    assert "<b>No</b> answer" in await page.locator("#advice").inner_text()


async def test_a_names_ipv6_address_that_has_never_worked_is_not_reported(start, one, resolver):
    resolver.names["dsp.test"] = ["::1", one.host]
    with socket.socket(socket.AF_INET6) as taken:  # and not listening
        with contextlib.suppress(OSError):
            taken.bind(("::1", one.port))
        gateway = await start(upstream={"url": f"http://dsp.test:{one.port}"})
        assert await forward(gateway) == {200: 1}
    assert [row["address"] for row in (await gateway.api("GET", "/api/live")).json()["dsp_addresses"]] == [
        one.address
    ]


async def test_check_tries_every_address_and_warns_of_one_that_fails(three, tmp_path):
    three[1].die()
    path = write_config(tmp_path, upstream=listed(three[:2], three[2:]))
    done = await asyncio.to_thread(fairgate, "check", path, "--connect")
    assert (done.returncode, [len(each.writers) for each in three]) == (0, [1, 0, 1])
    assert f"warning: cannot connect to the DSP at {three[1].address}" in done.stderr
