"""What the journal costs a request, and how long `trace` takes on a full one."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import Final, NamedTuple

from gateway.admission import terms
from gateway.config._journal import JournalSettings
from gateway.history._journal.entries import MICROSECONDS, Batch, Loose, iso
from gateway.history._journal.seconds import Counted, Summary
from gateway.history._journal.store import store_path
from gateway.history._journal.writer import Writer
from gateway.proxy import _sink
from gateway.proxy.tally import Key
from loadtests.bench import measures, servers
from loadtests.bench.servers import UNLIMITED, Server

COST_COLUMNS: Final = ["load", "job", "CPU us, off", "CPU us, on", "% added", "range"]
TRACE_COLUMNS: Final = ["journal", "MB", "trace", "found", "ms, from the file", "ms, from the gateway"]

_TURN_SECONDS: Final = 2
_USERS: Final = 80
_METERS: Final = 35_000_000
_RUNS: Final = 5


class _Load(NamedTuple):
    name: str
    forward: bool
    total: int = 300
    users: int = 0
    senders: int = 0
    more: str = ""
    when_on: str = ""


_LOADS: Final = (
    _Load("usual", True),
    _Load("usual", False),
    _Load("5,000 users", True, users=5000, senders=5000),
    _Load("5,000 users", False, 6000, 5000, 200, "traffic.borrowing = false"),
    _Load("access log", True, when_on='journal.access_log = "access.jsonl"'),
    _Load("access log", False, when_on='journal.access_log = "access.jsonl"'),
)


def _cpu_microseconds(proxy: Server, load: _Load) -> float:
    """Of the whole process for each request, until the writer has caught up."""
    senders = [servers.eui(index) for index in range(load.senders)]
    return measures.saturate(proxy, _TURN_SECONDS, senders, settle=True).cpu_microseconds


def costs(dsp: Server, turns: int) -> Iterator[list[object]]:
    """The journal is small, so that it is soon full and deleting is counted too."""
    for load in _LOADS:
        total = UNLIMITED if load.forward else load.total
        gateways = [
            servers.fairgate(dsp, total, users=load.users, more=f"{load.more}\njournal.{setting}")
            for setting in ("enabled = false", f"max_megabytes = 2\n{load.when_on}")
        ]
        with gateways[0] as off, gateways[1] as on:
            _, *pairs = ([_cpu_microseconds(each, load) for each in (off, on)] for _ in range(1 + turns))
        added = sorted(100 * (pair[1] / pair[0] - 1) for pair in pairs)
        yield [
            *(load.name, "forward" if load.forward else "refuse"),
            *(round(median(times), 1) for times in zip(*pairs, strict=True)),
            *(round(median(added), 1), f"{added[0]:.0f} to {added[-1]:.0f}"),
        ]


def _second(at: int, count: int, rng: random.Random) -> tuple[list[Batch], Summary, str]:
    """A second of traffic, and its first RequestID. A few users send most, and the first is refused."""
    sink, counts, first = _sink.Sink(count, time.time), Counter[Key](), ""
    for index in range(count):
        number, is_priority = int(_USERS * rng.random() ** 3), index % 12 == 1
        user, meter = f"U{number}", servers.eui(0x00DB << 48 | rng.randrange(_METERS))
        request_id = f"{servers.eui(number)}:{meter}:{rng.getrandbits(40)}"
        srv, lane, outcome = (
            ("2.2", terms.PRIORITY, terms.PRIORITY)
            if is_priority
            else ("4.8.1", "ordinary", terms.ALLOCATION)
        )
        reason, status, retry_after, dsp_time = "", 200, -1, rng.random() / 5
        if number == 0 and not is_priority:
            outcome, reason, status, retry_after, dsp_time = (
                terms.THROTTLED,
                terms.ALLOCATION_EXCEEDED,
                503,
                1,
                -1,
            )
        own = (at + index / count, rng.random() / 5000, dsp_time, request_id.encode(), b"")
        fate = (user, _sink.kind(srv, 1, lane), outcome, reason, status, 28, retry_after)
        sink.add(is_priority, (*own, _sink.fate(*fate, f"10.0.0.{number}", "", "")))
        counts[user, srv, outcome, reason] += 1
        first = first or request_id
    parts = [Loose(bool(kept_first), values) for kept_first, values in enumerate(sink.entries)]
    summary = Counted(at, "bench", 2250, "enforce", "healthy", counts).summary()
    return [batch for part in parts for batch in part.batches()], summary, first


def _fill(path: Path, entries: int, per_second: int) -> tuple[int, str]:
    """As a gateway writes it, a second at a time. Gives the first second and the first RequestID."""
    rng, now, seconds = random.Random(1), int(time.time()), -(-entries // per_second)
    start, oldest = now - seconds, ""
    with closing(Writer(path, JournalSettings(max_megabytes=100_000))) as writer:
        step = max(1, 50_000 // per_second)
        for since in range(start, now, step):
            batches, summaries, ids = zip(
                *(_second(at, per_second, rng) for at in range(since, min(now, since + step))), strict=True
            )
            writer.add("bench", (batch for each in batches for batch in each), [], summaries, now)
            oldest = oldest or ids[0]
    return start, oldest


def _timed(config: Path, words: list[str]) -> tuple[int, int]:
    """How many attempts the whole command finds, and the median of its milliseconds."""
    command, times = [sys.executable, "-P", "-m", "fairgate", "trace", str(config), *words], []
    # An installed Fairgate is compiled once, and not at every start.
    installed = os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(config.parent / "compiled"),
    }
    for _ in range(_RUNS):
        began = time.perf_counter()
        said = subprocess.run(
            [*command, "--format", "json"], capture_output=True, check=True, env=installed
        ).stdout
        times.append(time.perf_counter() - began)
    return len(json.loads(said)["attempts"]), round(1000 * median(times))


def traces(entries: int) -> Iterator[list[object]]:
    """A busy hour, and a quiet week, whose small batches are merged."""
    for per_second in (2500, 17):
        with tempfile.TemporaryDirectory() as folder:
            state, config = Path(folder, "state"), Path(folder, "gateway.toml")
            start, oldest = _fill(store_path(state), entries, per_second)
            since = iso((start + 60) * MICROSECONDS)
            cases = {
                "the oldest RequestID": [oldest],
                "a RequestID that is not there": [oldest + "0"],
                "a meter": ["--meter", oldest[24:47]],
                "a small user, from a time": ["--user", f"U{_USERS - 1}", "--from", since],
                "the largest user, up to a time": ["--user", "U0", "--to", since],
                "refusals of a user who has none": ["--user", "U1", "--outcome", "refused"],
            }
            settings = f'storage.directory = "{state}"\njournal.max_megabytes = 100000\n'
            config.write_text(settings + 'listen.operator = "127.0.0.1:0"')
            Path(folder, "portfolio.csv").write_text(servers._equal_users(_USERS))
            alone = {name: _timed(config, words) for name, words in cases.items()}
            megabytes = round(store_path(state).stat().st_size / 1e6)
            with servers._operator_port(_USERS, settings) as gateway:
                for name, words in cases.items():
                    _, asking = _timed(config, [*words, "--url", str(gateway.address)])
                    yield [f"{entries:,} at {per_second:,} a second", megabytes, name, *alone[name], asking]
