"""What a cluster costs in delay and in Redis's time, and what becomes of its traffic when Redis freezes."""

import contextlib
import itertools
import math
import multiprocessing
import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import redis
import redis.asyncio

from gateway import process
from gateway.admission import Limits
from gateway.cluster.admitter import SharedAdmission
from gateway.cluster.authority import Ask, Authority, Grant, admit_script, keys_of, pack_batch
from gateway.cluster.connection import key_prefix, script
from gateway.config.cluster import ClusterSettings
from gateway.monthly.plan import load
from loadtests import storm
from loadtests.bench import measures, servers
from loadtests.bench.servers import Server
from loadtests.driver import Flow

STORM_COLUMNS = ("three gateways", "B", "D", "wrongly refused", "busiest second", "longest wait ms")
LOAD_COLUMNS = ("gateways", "added ms", "added p99 ms", "calls a second", "Redis cores", "Redis lost")
_SECONDS = 10
_RATE, _USERS = 1000, 200  # at each gateway
# The second user is half the size of the first, the third is a third, and so on.
_HARMONIC = sum(1 / rank for rank in range(1, _USERS + 1))
_RATES = {f"U{rank}": _RATE / rank / _HARMONIC for rank in range(1, _USERS + 1)}
_WARMING_SECONDS, _RECORDED_SECONDS = 3, 2
_SETTLING_SECONDS, _DIRECT_SECONDS, _MEASURED_SECONDS = 2, 2, 5
_Call = tuple[float, int, list[Any]]  # when, from which gateway, and the script's arguments


class _Case(NamedTuple):
    name: str
    nodes: int
    flood: int = 0  # requests a second from the smallest user, at the other gateways
    borrowing: bool = True


_CASES = (
    _Case("1, without Redis", 1),
    _Case("3", 3),
    _Case("50", 50),
    _Case("50, and a flood", 50, flood=20_000),
    _Case("50, borrowing off", 50, borrowing=False),
)


@contextlib.contextmanager
def _three(dsp: Server, store: Server) -> Iterator[list[Server]]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(redis.Redis(*store.address)).flushall()  # or earlier nodes' shares are kept
        more = f'cluster.redis_url = "redis://{store.address}"'
        nodes = [stack.enter_context(servers.fairgate(dsp, 300, more=more)) for _ in range(3)]
        time.sleep(2)  # until they have counted each other
        yield nodes


def storms(dsp: Server, store: Server) -> Iterator[list[object]]:
    cases = (
        ("even", 1, 0),
        ("uneven", 3, 0),
        ("uneven, Redis frozen 0.2 s", 3, 0.2),
        ("even, frozen 3 s", 1, 3),
    )
    with _three(dsp, store) as (first, *others):
        for name, weight, frozen in cases:
            signals = ((5, signal.SIGSTOP), (5 + frozen, signal.SIGCONT)) if frozen else ()
            for after, number in signals:
                threading.Timer(after, os.kill, (store.pid, number)).start()
            results = measures.paced([first] * weight + others, storm.STORM, _SECONDS)
            scores = storm.score(results, _SECONDS)
            passed = Counter(
                int(sent.at) for sent in results if sent.status == 200 and sent.at >= storm.SETTLED_FROM
            )
            yield [
                *(name, *(round(scores[user].delivered_per_second, 1) for user in "BD")),
                *(
                    storm.wrongly_lost(scores),
                    max(passed.values()),
                    round(1000 * max(s.seconds for s in results)),
                ),
            ]
            time.sleep(2)


class _Recorder(Authority):
    """Decides on a passed-in clock, and keeps each call as a gateway would send it."""

    def __init__(self, client: redis.asyncio.Redis, prefix: str) -> None:
        super().__init__(client, f"{prefix}recording:")
        self.now, self.node, self.real_prefix = 0.0, 0, prefix
        self.recorded: list[_Call] = []

    async def decide(
        self,
        limits: Limits,
        asks: Sequence[Ask],
        priority: int,
        now: float | None = None,
        waited: float = 0.0,
    ) -> tuple[list[Grant], str]:
        if self.now >= _WARMING_SECONDS:
            keys = keys_of(self.real_prefix, asks)
            arguments = [len(keys), *keys, *pack_batch(limits, asks, priority, waited)]
            self.recorded.append((self.now - _WARMING_SECONDS, self.node, arguments))
        return await super().decide(limits, asks, priority, self.now, waited)


async def _record(store: Server, prefix: str, limits: Limits, case: _Case) -> list[_Call]:
    """What the other gateways' own admission code sends to Redis, when requests arrive at random."""
    rng, users = random.Random(1), list(_RATES)
    weights = list(itertools.accumulate(_RATES.values()))
    async with redis.asyncio.Redis.from_url(f"redis://{store.address}") as client:
        recorder = _Recorder(client, prefix)
        nodes = [
            SharedAdmission(recorder, limits, case.nodes, lambda: recorder.now) for _ in range(case.nodes - 1)
        ]
        for millisecond in range(round(1000 * (_WARMING_SECONDS + _RECORDED_SECONDS))):
            now = recorder.now = millisecond / 1000
            # Gateways start at different moments, and so do not call in step.
            started = nodes[: 1 + len(nodes) * millisecond // 100]
            senders = rng.choices(users, cum_weights=weights, k=len(started) * _RATE // 1000)
            for user in senders + [users[-1]] * (case.flood // 1000):
                rng.choice(started).ordinary(user, now)
            for recorder.node, node in enumerate(started):
                if node.next_call_at() <= now:
                    await node.call()
        return recorder.recorded


def _replay(store: Server, prefix: str, calls: list[_Call], nodes: int, seconds: float) -> None:
    """Sends them round and round in real time, with heartbeats. Each gateway has one call out at most."""
    with redis.Redis(*store.address) as client:
        admit, beat = client.script_load(admit_script()), client.script_load(script("heartbeat"))
    commands = [(at, node, (admit, *arguments)) for at, node, arguments in calls]
    for node, half in itertools.product(range(nodes), range(2 * _RECORDED_SECONDS)):
        commands.append(
            ((half + node / nodes) / 2, node, (beat, 1, prefix + "nodes", f"replayed {node}", 60))
        )
    connection: Any = redis.Connection
    connections = [connection(host=store.address.host, port=store.address.port) for _ in range(nodes)]
    commands.sort(key=lambda command: command[0])
    packed = [(at, connections[n], connections[n].pack_command("EVALSHA", *rest)) for at, n, rest in commands]
    for each in connections:
        each.send_command("PING")
    began = time.monotonic()
    for start in range(0, math.ceil(seconds), _RECORDED_SECONDS):
        for at, each, command in packed:
            if (early := began + start + at - time.monotonic()) > 0:
                time.sleep(early)
            each.read_response()
            each.send_packed_command(command)


def _delays_ms(server: Server, warming_seconds: float, seconds: float) -> tuple[float, float]:
    """The median and the 99th percentile, of one gateway's traffic."""
    flows = [Flow(user, servers.eui(index), rate) for index, (user, rate) in enumerate(_RATES.items())]
    results = measures.paced(server, flows, warming_seconds + seconds)
    times = sorted(1000 * sent.seconds for sent in results if sent.at >= warming_seconds)
    return times[len(times) // 2], times[len(times) * 99 // 100]


def _measure(dsp: Server, store: Server, folder: Path, case: _Case) -> list[object]:
    total = round(case.nodes * _RATE * 1.1 / 0.9)  # each allocation is a tenth above its user's traffic
    more = f'allocation.portfolio = "{folder / "portfolio.csv"}"'
    more += f"\ntraffic.borrowing = {str(case.borrowing).lower()}"
    (folder / "gateway.toml").write_text(f"capacity.total = {total}\n{more}")
    limits = load(folder / "gateway.toml", lambda _: None)[1].limits
    with contextlib.ExitStack() as stack:
        client: Any = stack.enter_context(redis.Redis(*store.address))
        client.flushall()
        calls, prefix = [], key_prefix(ClusterSettings())
        if case.nodes > 1:
            calls = process.run(_record(store, prefix, limits, case))
            more += f'\ncluster.redis_url = "redis://{store.address}"'
        gateway = stack.enter_context(servers.fairgate(dsp, total, more=more))
        seconds = 2 * _SETTLING_SECONDS + _DIRECT_SECONDS + _MEASURED_SECONDS
        replay = multiprocessing.get_context("fork").Process(
            target=_replay, args=(store, prefix, calls, case.nodes - 1, seconds)
        )
        replay.start()
        stack.callback(replay.join)
        direct = _delays_ms(dsp, _SETTLING_SECONDS / 2, _DIRECT_SECONDS)
        client.config_resetstat()
        began, cpu_seconds = time.monotonic(), store.cpu_seconds()
        through = _delays_ms(gateway, _SETTLING_SECONDS, _MEASURED_SECONDS)
        elapsed, cpu_seconds = time.monotonic() - began, store.cpu_seconds() - cpu_seconds
        scripts = client.info("commandstats").get("cmdstat_evalsha", {}).get("calls", 0)
        # A gateway that decides alone adds no delay, so the figures mean little unless this is 0.
        lost = Path(f"/proc/{gateway.pid}/fd/2").read_text().count("redis-lost")
    if replay.exitcode:
        raise RuntimeError("the other gateways' calls could not be replayed")
    added = (round(ms - less, 2) for ms, less in zip(through, direct, strict=True))
    return [case.name, *added, round(scripts / elapsed), round(cpu_seconds / elapsed, 2), lost]


def loads(dsp: Server, store: Server) -> Iterator[list[object]]:
    """One real gateway's delay, and Redis's work, while the other gateways' calls are replayed."""
    rows = (
        f"{user},P{index},IS,{servers.eui(index)},{round(rate * 10_000)}\n"
        for index, (user, rate) in enumerate(_RATES.items())
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "portfolio.csv").write_text("user,party_id,role,eui64,meters\n" + "".join(rows))
        for case in _CASES:
            yield _measure(dsp, store, Path(folder), case)
