"""What measuring the formula's inputs costs at 35 million meters, and how near it comes."""

import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import count
from pathlib import Path
from statistics import median
from typing import Final

from allocator.portfolio import Party
from gateway.monthly import Samples, measure_traffic, uk_day
from loadtests import samples
from loadtests.bench import measures, servers
from loadtests.bench.servers import UNLIMITED, Server
from loadtests.driver import PATH

COLUMNS: Final = [
    *("store", "worst % off, meters", "% off, multiplier", "MB on disk"),
    *("MB of memory added", "CPU us, off", "CPU us, on", "% added", "range"),
]
_METERS: Final = 35_000_000
_PARTIES: Final = 160  # 80 users, each with electricity and gas
_PREPAY_SHARE: Final = 0.16
_BATCH: Final = 50_000
_TURN_SECONDS: Final = 3
_SETTLE_SECONDS: Final = 1.3
# Each request goes to a meter chosen afresh, and one in ten is a top-up. Party p has the meters from p << 32.
_SCRIPT: Final = """
local sizes, read, top_up = {%s}, [==[%s]==], [==[%s]==]
local function eui(high, low)
  local digits = string.format("%%08X%%08X", high, low)
  return (digits:gsub("..", "%%0-"):sub(1, 23))
end
function request()
  local party, meter, body = 1, math.random(0, %d), read
  while meter >= sizes[party] do meter, party = meter - sizes[party], party + 1 end
  if math.random() < 0.1 then meter, body = math.floor(meter * %f), top_up end
  local id = eui(0, party - 1) .. ":" .. eui(party - 1, meter)
  return wrk.format("POST", nil, {["Content-Type"] = "application/xml"}, (body:gsub("SENDER:METER", id, 1)))
end
"""


def _fill(directory: Path, sizes: list[int]) -> list[float]:
    """Today every meter is read, and each prepayment meter gets a second read: a multiplier of 2.

    They were topped up yesterday, so that each top-up in the load changes the store, as a real one would.
    """
    today, numbers = uk_day(time.time()), count(1)
    with closing(Samples(directory)) as store:
        for index, size in enumerate(sizes):
            sender = servers.eui(index)
            prepay, day = int(size * _PREPAY_SHARE), today.toordinal()
            for on, srv, meters in ((day - 1, "2.2", prepay), (day, "4.1.1", size), (day, "4.3", prepay)):
                for first in range(0, meters, _BATCH):
                    chosen = range(index << 32 | first, index << 32 | min(meters, first + _BATCH))
                    ids = "".join(map(servers.eui, chosen)).encode()
                    store.add(store.sample("bench", next(numbers), on, {(sender, srv): ids}, ["2.2"]))
    parties = [Party(f"U{n}", "", "IS", (servers.eui(n),), size) for n, size in enumerate(sizes)]
    traffic = measure_traffic(directory, parties, today)
    found = traffic.prepay_meters.items()
    worst = max(abs(estimate.value / int(party.meters * _PREPAY_SHARE) - 1) for party, estimate in found)
    multiplier = float(traffic.multiplier.value if traffic.multiplier else 0)
    return [round(100 * off, 2) for off in (float(worst), abs(multiplier / 2 - 1))]


def _cpu_microseconds(proxy: Server, script: Path) -> float:
    before = proxy.cpu_seconds()
    command = [
        "wrk",
        "-t1",
        "-c64",
        f"-d{_TURN_SECONDS}s",
        "-s",
        str(script),
        f"http://{proxy.address}{PATH}",
    ]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    time.sleep(_SETTLE_SECONDS)
    return 1e6 * (proxy.cpu_seconds() - before) / int(re.findall(r"(\d+) requests in", said)[0])


def costs(dsp: Server, turns: int) -> Iterator[list[object]]:
    """Equal parties fill every sample, which takes most room. An empty store keeps all, which is slowest."""
    harmonic = sum(1 / rank for rank in range(1, _PARTIES + 1))
    uneven = [int(_METERS / harmonic / rank) for rank in range(1, _PARTIES + 1)]
    bodies = (samples.request("SENDER", srv, target="METER").decode() for srv in ("4.1.1", "2.2"))
    padded = [body + f"<!--{'x' * (measures.REQUEST_BYTES - len(body) - 42)}-->" for body in bodies]
    for name, sizes in (
        ("uneven parties", uneven),
        ("equal parties", [_METERS // _PARTIES] * _PARTIES),
        ("empty", uneven),
    ):
        with tempfile.TemporaryDirectory() as folder:
            state, script = Path(folder, "state"), Path(folder, "load.lua")
            script.write_text(_SCRIPT % (", ".join(map(str, sizes)), *padded, sum(sizes) - 1, _PREPAY_SHARE))
            errors = [None, None] if name == "empty" else _fill(state, sizes)
            with (
                servers.fairgate(dsp, UNLIMITED, users=_PARTIES, more="measure.enabled = false") as off,
                servers.fairgate(dsp, UNLIMITED, users=_PARTIES, more=f'storage.directory = "{state}"') as on,
            ):
                _, *pairs = (
                    [_cpu_microseconds(each, script) for each in (off, on)] for _ in range(1 + turns)
                )
                memory = on.megabytes() - off.megabytes()
                disk = sum(file.stat().st_size for file in state.glob(Samples.path(state).name + "*")) / 1e6
        added = sorted(100 * (pair[1] / pair[0] - 1) for pair in pairs)
        yield [
            *(name, *errors, round(disk), round(memory)),
            *(round(median(times), 1) for times in zip(*pairs, strict=True)),
            *(round(median(added), 1), f"{added[0]:.0f} to {added[-1]:.0f}"),
        ]
