"""`fairgate serve` under steady traffic, as one thing after another goes wrong and stays wrong."""

import asyncio
import contextlib
import itertools
import os
import socket
import time
from collections import Counter

import aiohttp
import pytest

from loadtests import samples
from tests.support.disk import small_disk
from tests.support.gateway import EUI, Running, eventually, serving, write_config

# The gateway's resolver reads dsp.test's addresses from a file, and fails while there is none.
WITH_A_RESOLVER = """
import pathlib, runpy, socket, sys
real, file = socket.getaddrinfo, pathlib.Path(sys.argv[-1]).with_name("hosts")
def look_up(host, *others, **options):
    if host == "dsp.test" and not file.exists():
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
    hosts = file.read_text().split() if host == "dsp.test" else [host]
    return [found for each in hosts for found in real(each, *others, **options)]
socket.getaddrinfo = look_up
runpy.run_module("fairgate", run_name="__main__")
"""


class Traffic:
    """Top-ups and reads, on kept connections and on new ones. Nothing is ever retried."""

    def __init__(self):
        self.top_ups, self.stopping, self._counters = {}, False, itertools.count(1)

    async def send(self, gateway, srv, headers):
        while not self.stopping:
            body, began = samples.request(EUI["A"], srv, counter=next(self._counters)), time.monotonic()
            answer = await gateway.post(body, headers=headers)
            if srv == "2.2":
                self.top_ups[body] = (began, answer)
            await asyncio.sleep(0.05)

    async def goes_on(self):
        wanted = len(self.top_ups) + 40
        await eventually(lambda: len(self.top_ups) >= wanted, 60)


@contextlib.asynccontextmanager
async def steady_traffic(url):
    traffic = Traffic()
    async with aiohttp.ClientSession() as session:
        kinds = itertools.product(["2.2", "4.2"], [{}, {"Connection": "close"}] * 2)
        senders = asyncio.gather(*(traffic.send(Running(url, "", session), *kind) for kind in kinds))
        try:
            yield traffic
        finally:
            traffic.stopping = True
            await senders


@pytest.mark.slow
async def test_no_top_up_is_lost_but_those_that_the_dying_server_had(tmp_path, three, engine):
    async def work(number, body):
        await asyncio.sleep(0.02)
        return 200

    async def hold(number, body):
        held.add(body)
        await dead.wait()
        return 200

    def says(gateway, words):
        async def said():
            return words in (await gateway.api("GET", "/api/live")).body.decode()

        return eventually(said, 60)

    dying, held, dead, hosts = three[0], set(), asyncio.Event(), tmp_path / "hosts"
    for machine in three:
        machine.answer = work
    hosts.write_text(" ".join(machine.host for machine in three))
    async with contextlib.AsyncExitStack() as stack:
        disk = stack.enter_context(small_disk(tmp_path / "state"))
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        path = write_config(
            tmp_path,
            listen={"engine": engine, "traffic": f"127.0.0.1:{listener.getsockname()[1]}"},
            upstream={"url": f"http://dsp.test:{dying.port}"},
            timeouts={"upstream_age_seconds": 1},  # so that new connections are needed all along
        )
        options = {  # the socket is passed as systemd would, and so stays open through the restart
            "before": ["sh", "-c", 'export LISTEN_PID=$$; exec "$@" 3<&0 </dev/null', "sh"],
            "stdin": listener,
            "env": os.environ | {"LISTEN_FDS": "1"},
            "program": ("-c", WITH_A_RESOLVER),
        }
        old = await stack.enter_async_context(serving(path, **options))
        async with steady_traffic(old.traffic) as traffic:
            await eventually(lambda: all(machine.bodies for machine in three))

            dying.answer = hold
            await eventually(lambda: held)
            dying.die()
            dead.set()
            await says(old, f"set aside: {dying.address}")
            noticed_at = time.monotonic()
            await traffic.goes_on()

            hosts.rename(away := hosts.with_name("away"))
            await says(old, "Cannot look up dsp.test")
            opened = len(three[1].writers)
            await eventually(lambda: len(three[1].writers) > opened)

            disk.fill()
            await says(old, "the disk is full")
            await traffic.goes_on()

            away.rename(hosts)  # a new process has no last good addresses
            old.process.terminate()
            assert await asyncio.wait_for(old.process.wait(), 40) == 0
            disk.fill()
            new = await stack.enter_async_context(serving(path, **options))
            await traffic.goes_on()
            assert (await new.api("GET", "/api/status")).json()["dsp"]["state"] == "healthy"

    arrived = Counter(body for machine in three for body in machine.bodies)
    assert set(arrived.values()) == {1}
    for body, (began, answer) in traffic.top_ups.items():
        if answer.status == 200:
            assert body in arrived
        else:
            was_on_its_way = body not in arrived and began < noticed_at
            assert (body in held or was_on_its_way, answer.json()["reason"]) == (
                True,
                "connection_terminated",
            )
