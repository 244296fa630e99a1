"""What the journal costs a request, and how long `trace` takes on a full one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Final, NamedTuple

from gateway.journal import store_path, write_sample
from loadtests.bench import measures, servers
from loadtests.bench.servers import UNLIMITED, Server

COST_COLUMNS: Final = ["load", "job", "CPU us, off", "CPU us, on", "% added", "range"]
TRACE_COLUMNS: Final = ["journal", "MB", "trace", "found", "ms, from the file", "ms, from the gateway"]

_TURN_SECONDS: Final = 2
_USERS: Final = 80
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
            start, oldest = write_sample(store_path(state), entries, per_second, _USERS)
            since = datetime.fromtimestamp(start + 60, UTC).isoformat()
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
