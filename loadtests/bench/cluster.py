"""What a cluster asks of Redis, and what becomes of its traffic when Redis freezes."""

import contextlib
import os
import random
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import redis
import redis.asyncio

from gateway import process
from gateway.admission import Limits
from gateway.cluster.admitter import seconds_between_calls
from gateway.cluster.authority import Ask, Authority
from loadtests import storm
from loadtests.bench import measures, servers
from loadtests.bench.servers import Server

STORM_COLUMNS = ("three gateways", "B", "D", "wrongly refused", "busiest second", "longest wait ms")
LOAD_COLUMNS = ("load", "calls a second", "commands a second", "us a call", "cores")
_SECONDS = 10
_NODES, _RATE = 50, 50_000


@contextlib.contextmanager
def _three(dsp: Server, store: Server) -> Iterator[list[Server]]:
    with contextlib.ExitStack() as stack:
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


def _work(client: Any, seconds: float) -> list[object]:
    """Since its counts were reset. A script's own commands are counted too."""
    counts = client.info("commandstats")
    scripts, commands = counts["cmdstat_evalsha"], sum(each["calls"] for each in counts.values())
    rates = (round(scripts["calls"] / seconds), round(commands / seconds))
    return [*rates, round(scripts["usec_per_call"]), round(scripts["usec"] / seconds / 1e6, 2)]


async def _replay(store: Server, users: int, client: Any) -> None:
    """Three seconds of a large cluster's batches, on a passed-in clock. Only the last is counted."""
    rng, sizes = random.Random(1), {f"U{rank}": 1 / rank for rank in range(1, users + 1)}
    available, calls = round(_RATE * 1.1), round(_NODES / seconds_between_calls(_NODES))
    shares = {user: int(available * size / sum(sizes.values())) for user, size in sizes.items()}
    limits = Limits(round(available * 1.1), available, shares)
    async with redis.asyncio.Redis.from_url(f"redis://{store.address}") as connection:
        authority = Authority(connection, f"{{{users}}}:")
        for call in range(3 * calls):
            if call == 2 * calls:
                client.config_resetstat()
            batch = Counter(rng.choices(list(sizes), list(sizes.values()), k=_RATE // calls))
            await authority.decide(limits, [Ask(u, shares[u], n) for u, n in batch.items()], 0, call / calls)


def loads(dsp: Server, store: Server) -> Iterator[list[object]]:
    with redis.Redis.from_url(f"redis://{store.address}") as client:
        with _three(dsp, store) as nodes:
            for rate in (1500, 9000):
                flows = [replace(f, start=0, rate=rate if f.name == "B" else f.rate) for f in storm.STORM]
                client.config_resetstat()
                measures.paced(nodes, flows, _SECONDS)
                yield [f"3 gateways, the storm, B at {rate:,}", *_work(client, _SECONDS)]
        for users in (20, 200):
            process.run(_replay(store, users, client))
            yield [f"{_NODES} replayed, {_RATE:,} a second, {users} users", *_work(client, 1)]
