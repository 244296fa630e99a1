import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from allocator.tables.printing import print_rows
from gateway import compiled_build_fault, process
from loadtests import storm
from loadtests.bench import (
    _handshake,
    _journal,
    _measuring,
    _rates,
    _reconnecting,
    _weak,
    cluster,
    measures,
    servers,
)
from loadtests.bench.servers import UNLIMITED, Running, Server

MANY = _rates.MANY
FLOODERS = _rates.FLOODERS
Proxy = Callable[[bool], Running]  # given whether it is to forward everything
_OTHER = "Fairgate, other"


class Part(StrEnum):
    RATES = "rates"
    HANDSHAKE = "handshake"
    RECONNECTING = "reconnecting"
    DELAYS = "delays"
    STORM = "storm"
    CLUSTER = "cluster"
    REDIS = "redis"
    WEAK = "weak"
    KINDS = "kinds"
    JOURNAL = "journal"
    MEASURING = "measuring"
    TRACE = "trace"
    SOAK = "soak"


def _proxies(
    dsp: Server, redis: Server, other: Path | None, certificates: Path | None = None, both_sides: bool = False
) -> dict[str, Proxy]:
    gateway = partial(servers.fairgate, dsp, certificates=certificates, both_sides=both_sides)

    def nginx(forward: bool, log: bool = False) -> Running:
        rates = {"": UNLIMITED if forward else storm.AVAILABLE}
        return servers.nginx(dsp, rates, certificates, log=log, both_sides=both_sides)

    def fairgate(forward: bool, **options: Any) -> Running:
        return gateway(UNLIMITED if forward else 300, **options)

    def many(forward: bool) -> Running:
        total, more = (UNLIMITED, "") if forward else (6000, "traffic.borrowing = false")
        return gateway(total, users=MANY, more=more)

    def clustered(forward: bool) -> Running:
        return fairgate(
            forward, more=f'cluster = {{ redis_url = "redis://{redis.address}", prefix = "{forward}" }}'
        )

    return {
        "nginx": nginx,
        "nginx, log": partial(nginx, log=True),
        "HAProxy": lambda forward: servers.haproxy(dsp, UNLIMITED if forward else storm.AVAILABLE),
        "Fairgate": fairgate,
        "Fairgate, pure Python": partial(fairgate, build="python"),
        "Fairgate, aiohttp": partial(fairgate, engine="aiohttp"),
        "Fairgate, 5,000 users": many,
        "Fairgate, Redis": clustered,
        _OTHER: partial(fairgate, checkout=other, build="compiled"),
    }


def _delays(proxies: dict[str, Proxy], dsp: Server, seconds: int) -> Iterator[list[object]]:
    direct = measures.median_ms(dsp, seconds)
    for name in ("nginx", "HAProxy", "Fairgate", "Fairgate, aiohttp", "Fairgate, Redis"):
        with proxies[name](True) as proxy:
            added = measures.median_ms(proxy, seconds) - direct
        with proxies[name](False) as proxy:
            yield [
                name,
                round(added, 2),
                *(round(ms, 1) for ms in measures.priority_p99_and_worst_ms(proxy, 2 * seconds)),
            ]


def _storm(proxies: dict[str, Proxy], dsp: Server) -> Iterator[list[object]]:
    yield ["fair", *(round(rate, 1) for rate in storm.fair_rates().values()), 0]
    contenders = {"nginx, a limit each": servers.nginx(dsp, storm.ALLOCATIONS)}
    contenders |= {name: proxies[name](False) for name in ("nginx", "HAProxy", "Fairgate")}
    for name, running in contenders.items():
        with running as proxy:
            scores = storm.score(measures.paced(proxy, storm.STORM, 10), 10)
        wronged = storm.wrongly_lost(scores)
        yield [name, *(round(score.delivered_per_second, 1) for score in scores.values()), wronged]


def _soak(start: Proxy) -> Iterator[list[object]]:
    with start(False) as proxy:
        for minute in range(1, 11):
            rate = measures.saturate(proxy, 60)
            yield [minute, round(rate.per_second), round(rate.megabytes, 1)]


def main(
    parts: Annotated[
        list[Part] | None, typer.Argument(help="By default, all but trace and the ten-minute soak.")
    ] = None,
    seconds: Annotated[int, typer.Option(min=1, max=60, help="For each measurement.")] = 5,
    entries: Annotated[int, typer.Option(min=10_000, help="In the journal, for trace.")] = 10_000_000,
    only: Annotated[
        list[str] | None, typer.Option(metavar="PROXY", help='For rates, such as "Fairgate, Redis".')
    ] = None,
    beside: Annotated[
        Path | None,
        typer.Option(
            exists=True, file_okay=False, help="A compiled checkout, as the peer in place of nginx."
        ),
    ] = None,
) -> None:
    if missing := [name for name in ("nginx", "haproxy", "wrk", "taskset") if not shutil.which(name)]:
        sys.exit(f"error: {', '.join(missing)} not found. On Debian: apt-get install nginx-light haproxy wrk")
    if reason := compiled_build_fault():
        print(f"Fairgate will run as pure Python: {reason}", file=sys.stderr)
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    process.allow_open_files(8192)
    if unknown := set(only or ()) - set(_rates.ROWS):
        sys.exit(f"error: no proxy is called {min(unknown)!r}. Choose from: {'; '.join(_rates.ROWS)}")
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.dsp() as dsp,
        servers.dsp(certificates := servers.write_certificates(Path(folder))) as live_dsp,
        servers.redis() as redis,
    ):
        proxies, peer = _proxies(dsp, redis, beside), _OTHER if beside else "nginx"
        live = _proxies(live_dsp, redis, beside, certificates, both_sides=True)
        by_load = {
            _rates.LIVE: live,
            _rates.PLAIN: proxies,
            _rates.TUNNEL: _proxies(dsp, redis, beside, certificates),
        }
        tables = {
            Part.RATES: (_rates.COLUMNS, _rates.costs(by_load, only or [], seconds, certificates, peer)),
            Part.HANDSHAKE: (_handshake.COLUMNS, _handshake.costs(certificates)),
            Part.RECONNECTING: (
                _reconnecting.COLUMNS,
                _reconnecting.floods({name: live[name] for name in (peer, "Fairgate")}, certificates),
            ),
            Part.DELAYS: (
                ["proxy", "added ms at 2,000/s", "priority p99 ms in a flood", "worst ms"],
                _delays(proxies, dsp, seconds),
            ),
            Part.STORM: (["proxy", *storm.fair_rates(), "wrongly refused"], _storm(proxies, dsp)),
            Part.CLUSTER: (cluster.STORM_COLUMNS, cluster.storms(dsp, redis)),
            Part.REDIS: (cluster.LOAD_COLUMNS, cluster.loads(dsp, redis)),
            Part.WEAK: (_weak.COLUMNS, _weak.cases(redis)),
            Part.KINDS: (_weak.KIND_COLUMNS, _weak.kinds(redis)),
            Part.JOURNAL: (_journal.COST_COLUMNS, _journal.costs(dsp, seconds)),
            Part.MEASURING: (_measuring.COLUMNS, _measuring.costs(dsp, seconds)),
            Part.TRACE: (_journal.TRACE_COLUMNS, _journal.traces(entries)),
            Part.SOAK: (["minute", "a second", "MB"], _soak(proxies["Fairgate"])),
        }
        for part in parts or (part for part in Part if part not in (Part.TRACE, Part.SOAK)):
            print_rows(*tables[part], title=part.capitalize())
            print(flush=True)


typer.run(main)
