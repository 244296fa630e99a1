"""A real gateway on free loopback ports, in this process or its own, with a DSP that records what it gets."""

import asyncio
import contextlib
import itertools
import json
import shutil
import sys
import tomllib
from collections import Counter
from dataclasses import dataclass

import aiohttp
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from gateway.config.shipped import SHIPPED
from gateway.service import Service
from loadtests import samples, storm
from loadtests.driver import PATH

EUI = storm.SENDERS
TOKEN = "s3cret-token"


class Clock:
    """Stands still until `now` is moved."""

    def __init__(self, now=1000.0):
        self.timers = []  # each is called as it moves, so that a test never races a gateway's real timer
        self.now = now

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        for timer in self.timers if name == "now" else ():
            timer(value)

    def __call__(self):
        return self.now


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, default=str)


def write_config(folder, **sections):
    """The example on free ports, or what the folder already holds, with these keys changed."""
    path = folder / "gateway.toml"
    if path.exists():
        config = tomllib.loads(path.read_text())
    else:
        folder.mkdir(parents=True, exist_ok=True)
        config = tomllib.loads((SHIPPED / "gateway.toml").read_text())
        config["listen"] = {"traffic": "127.0.0.1:0", "operator": "127.0.0.1:0"}
        for name in ("portfolio.csv", "priority.csv"):
            if not (folder / name).exists():
                shutil.copy(SHIPPED / name, folder)
    for name, keys in sections.items():
        config[name] = config.get(name, {}) | keys
    path.write_text("".join(f"{name} = {_toml(keys)}\n" for name, keys in config.items()))
    return path


async def eventually(condition, seconds=20):
    """The condition's first true value. It may be a coroutine function."""
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if value := await value if asyncio.iscoroutine(value) else value:
                return value
            await asyncio.sleep(0.02)


def logged(caplog, event):
    """The fields of each such line from a gateway in this process."""
    return [record.fields for record in caplog.records if record.msg == event]


class Dsp:
    """Keeps each body in `bodies`. Set `status`, or replace `answer`, to change what it says."""

    def __init__(self):
        self.bodies, self.status, self.url = [], 200, None

    async def answer(self, request):
        self.bodies.append(await request.content.read())
        return web.Response(status=self.status, text="<ok/>", content_type="application/xml")

    @contextlib.asynccontextmanager
    async def running(self, tls=None):
        server = web.Server(lambda request: self.answer(request), auto_decompress=False)
        runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls, backlog=1024).start()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{runner.addresses[0][1]}"
        try:
            yield self
        finally:
            await runner.cleanup()


@dataclass
class Answer:
    status: int
    headers: object
    body: bytes

    def json(self):
        return json.loads(self.body)


@dataclass
class Running:
    traffic: str
    operator: str
    session: aiohttp.ClientSession
    service: Service | None = None
    process: asyncio.subprocess.Process | None = None

    async def call(self, method, url, **options):
        async with self.session.request(method, url, **options) as response:
            return Answer(response.status, response.headers, await response.read())

    async def post(self, body, **options):
        return await self.call("POST", self.traffic + PATH, data=body, **options)

    async def send(self, user, srv="4.2", command_variant=1, **options):
        return await self.post(samples.request(EUI[user], srv, command_variant=command_variant), **options)

    async def api(self, method, path, token=None, **options):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return await self.call(method, self.operator + path, **{"headers": headers, **options})

    async def metric(self, name, /, **labels):
        """The sum of the samples of this name that have these labels."""
        lines = (await self.api("GET", "/metrics")).body.decode().split("\n")
        families = text_string_to_metric_families("\n".join(line for line in lines if line.startswith(name)))
        found = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in found if labels.items() <= sample.labels.items())


@contextlib.asynccontextmanager
async def top_ups(gateway, dsp, options=dict):
    """Sends them steadily while the block runs, never retrying. Each must be answered, and arrive once.

    Half keep their connections, and half open one each. `options` gives each request's own.
    """
    sent, outcomes, counters, stopping = [], Counter(), itertools.count(1), False

    async def send(headers):
        async with _session() as session:
            while not stopping:
                sent.append(body := samples.request(EUI["A"], "2.2", counter=next(counters)))
                try:
                    own = Running(gateway.traffic, "", session)
                    outcomes[(await own.post(body, headers=headers, **options())).status] += 1
                except aiohttp.ClientError as error:
                    outcomes[repr(error)] += 1
                await asyncio.sleep(0.04)

    senders = asyncio.gather(*map(send, [{}, {"Connection": "close"}] * 2))
    try:
        yield sent
    finally:
        stopping = True
        await senders
    arrived = Counter(dsp.bodies)
    assert outcomes == {200: len(sent)}, outcomes
    assert {arrived[body] for body in sent} == {1}


def _session():
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))


@contextlib.asynccontextmanager
async def running(config_path, **clocks):
    """In this process. `clock` and `wall_clock` may be passed in."""
    async with Service(config_path, **clocks).running() as service, _session() as session:
        getattr(clocks.get("clock"), "timers", []).append(service.gate.turns.tick)
        scheme = "https" if service.control.tls else "http"
        operator = f"http://127.0.0.1:{service.operator.port}"
        yield Running(f"{scheme}://127.0.0.1:{service.traffic.port}", operator, session, service)


@contextlib.asynccontextmanager
async def serving(config_path, *, before=(), program=("-m", "fairgate"), log=None, **options):
    """`fairgate serve`, logging to serve.log beside the configuration. `before` is a command to run it."""
    log = log or config_path.with_name("serve.log")
    with log.open("wb") as stream:
        command = (*before, sys.executable, *program, "serve", config_path)
        process = await asyncio.create_subprocess_exec(*command, stderr=stream, **options)

    def listening():
        lines = log.read_text().split("\n")[:-1]
        assert process.returncode is None, lines
        return next((json.loads(line) for line in lines if '"event": "listening"' in line), None)

    try:
        ports = await eventually(listening, 60)
        async with _session() as session:
            yield Running(
                f"http://{ports['traffic']}", f"http://{ports['operator']}", session, process=process
            )
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()
