"""The speed of the SMETS1 and MHHS commands, each beside a peer that only moves the same bytes.

Run it with: python tests/allocator/capacity_speed.py
"""

import csv
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from allocator.smets1.fields import DISTRIBUTORS, PUBLISHED_SMSOS

FIRST, DAYS = date(2025, 10, 22), 548


def timed(work):
    """Seconds on the clock and on the processor, child processes included."""

    def cpu():
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    started, used = time.perf_counter(), cpu()
    work()
    return time.perf_counter() - started, cpu() - used


def report(name, arguments, output, peer):
    with output.open("w") as stream:
        command = [sys.executable, "-m", "fairgate", *map(str, arguments)]
        wall, cpu = timed(lambda: subprocess.run(command, stdout=stream, stderr=subprocess.PIPE, check=True))
    print(f"{name}: {wall:.1f} s, {cpu:.1f} s of CPU, {wall / timed(peer)[0]:.1f} times the plain copy")


def smets1(folder, rng, distributors):
    """2,000 submissions that ask for about twice the total, with limits that bind at every level."""
    inbox, copies = folder / "inbox", folder / "copies"
    inbox.mkdir(parents=True)
    copies.mkdir()
    for number in range(2000):
        eui64 = f"70-B3-D5-1F-30-00-{number >> 8:02X}-{number & 255:02X}"
        sender = (f"P{number:05}", eui64, rng.choice(PUBLISHED_SMSOS), "20260302")
        with (inbox / f"DR_{'_'.join(sender)}.csv").open("w", newline="") as stream:
            for distributor in sorted(DISTRIBUTORS)[:distributors]:
                days = [rng.randrange(2400 // distributors) for _ in range(7)]
                csv.writer(stream).writerow(["DR", *sender, distributor, *days, "20260202", "09:00:00"])
    capacity = ["minimum = 50", "total = 1_200_000"]
    for number, limit in enumerate((200_000, 500_000, 500_000, 500_000)):
        small, large = PUBLISHED_SMSOS[2 * number : 2 * number + 2]
        capacity += [f"[s1sp.s{number}]", f"capacity = {limit}"]
        capacity += [f"smso = {{ {small} = 100_000, {large} = 400_000 }}"]
    (folder / "capacity.toml").write_text("\n".join(capacity))

    def copy():
        for path in inbox.iterdir():
            with path.open(newline="") as source, (copies / path.name).open("w") as target:
                csv.writer(target).writerows(list(csv.reader(source))[:2])
                target.flush()
                os.fsync(target.fileno())

    arguments = ["smets1", "allocate", folder / "capacity.toml", inbox, "--week", "2026-03-02"]
    name = f"SMETS1, 2,000 submissions of {distributors} rows"
    report(name, [*arguments, "--out", folder / "out"], folder / "summary.txt", copy)


def mhhs(folder, rng):
    """30 regions of 100 suppliers, who qualify over a year, under a threshold that changes every day."""
    folder.mkdir()
    dates = [FIRST + timedelta(days=day) for day in range(DAYS)]
    ldsos = ["ldso,metering_points,threshold,reserve_factor"]
    ldsos += [f"R{region},{rng.randrange(200_000, 2_000_000)},40000,1.02" for region in range(30)]
    suppliers = ["ldso,supplier,portfolio,qualified_from"]
    for number in range(100):
        qualified = rng.choice(dates[:365])
        suppliers += [f"R{region},S{number},{rng.randrange(20_000)},{qualified}" for region in range(30)]
    plan = ["[de_minimis]", "supplier_threshold = 1000", "supplier_daily_volume = 20"]
    for day in dates:
        threshold = rng.randrange(200_000, 300_000)
        plan += ["[[flex]]", f"from = {day}", f"to = {day}", f"central_threshold = {threshold}"]
    for number, start in enumerate(dates[::56]):
        factors = ", ".join(f"S{each} = {rng.randrange(50, 150) / 100}" for each in range(100))
        plan += ["[[sprint]]", f'name = "{number}"', f"from = {start}", f"to = {start + timedelta(days=55)}"]
        plan += [f"scaling_factors = {{ {factors} }}"]
    for name, lines in (("ldsos.csv", ldsos), ("suppliers.csv", suppliers), ("plan.toml", plan)):
        (folder / name).write_text("\n".join(lines))

    def copy():
        with (folder / "envelopes.csv").open() as source, (folder / "copy.csv").open("w") as target:
            csv.writer(target).writerows(csv.reader(source))

    arguments = ["mhhs", "envelopes", folder / "ldsos.csv", folder / "suppliers.csv", "--format", "csv"]
    arguments += ["--plan", folder / "plan.toml", "--from", dates[0], "--to", dates[-1]]
    report(f"MHHS, {DAYS * 3000:,} envelopes", arguments, folder / "envelopes.csv", copy)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (2, len(DISTRIBUTORS)):
            smets1(Path(scratch, f"smets1-{rows}"), random.Random(1), rows)
        mhhs(Path(scratch, "mhhs"), random.Random(1))
