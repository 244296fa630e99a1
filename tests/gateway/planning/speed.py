"""The size of history, and the time to plan a week, at 80 users and a mean of 1,000 requests a second.

    python tests/gateway/planning/speed.py [DAYS] [SRVS_A_USER]

Arrivals are random, which is the hardest kind to compress. One minute is drawn for every third hour,
through the real writer, and is then copied to fill the days.
"""

import math
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from random import Random

from allocator.store import open_store, transaction
from gateway.config import load_config
from gateway.duis.srvs import KNOWN
from gateway.history.digest import Digest
from gateway.history.reports.period import Period
from gateway.history.store import HOUR, KIND, MINUTE, reading, store_path
from gateway.history.writer import Writer
from gateway.planning import Changes, study
from gateway.proxy.tally import Second

START, DAY = 1_800_057_600, 24 * HOUR
USERS = {f"Supplier {n}": 1 / n for n in range(1, 81)}


def seconds(at, rate, srvs_a_user, rng):
    ordinary = sorted(each for each in KNOWN if each.startswith(("4.", "5.", "6.1")))
    weights = {
        (user, srv, "priority" if srv == "2.2" else "allocation", ""): share / place
        for user, share in USERS.items()
        for place, srv in enumerate([*Random(user).sample(ordinary, srvs_a_user - 1), "2.2"], 1)
    }
    allocations = {user: int(1800 * share / sum(USERS.values())) for user, share in USERS.items()}
    for second in range(at, at + MINUTE):
        keys = rng.choices(list(weights), list(weights.values()), k=round(rng.gauss(rate, rate**0.5)))
        tenths = defaultdict(lambda: [0] * 10)
        for user, _, outcome, _ in keys:
            tenths[user, outcome == "priority"][rng.randrange(10)] += 1
        in_force = (2000, 1800, allocations, "enforce", "healthy", 0, 0)
        yield Second("one", second, Counter(keys), *in_force, tenths=tenths)


def fill(config, days, srvs_a_user):
    rng = Random(1)
    with closing(open_store(store_path(config.storage.directory), KIND)) as store:
        writer, drawn = Writer(store, config.history), []
        for part in range(8):
            writer.add(seconds(part * HOUR, 1000 - 600 * math.cos(part * math.pi / 4), srvs_a_user, rng))
            while writer.roll_up(START):
                pass
            query = "SELECT digest, traffic.* FROM blocks JOIN traffic USING (at) WHERE at = ?"
            drawn.append(store.execute(query, (part * HOUR,)).fetchone())
        with transaction(store):
            for table in ("seconds", "blocks", "traffic"):
                store.execute(f"DELETE FROM {table}")
            for at in range(START, START + days * DAY, MINUTE):
                digest, _, *traffic = drawn[at // (3 * HOUR) % 8]
                store.execute("INSERT INTO blocks VALUES (?, ?, ?)", (MINUTE, at, digest))
                store.execute("INSERT INTO traffic VALUES (?, ?, ?, ?, ?)", (at, *traffic))
        store.execute("VACUUM")
        size = store.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()
        share = sum(len(blob) for row in drawn for blob in row[2:]) / sum(
            len(b) for row in drawn for b in (row[0], *row[2:])
        )
        print(f"35 days of minutes: {size[0] / days * 35 / 1e9:.2f} GB, of which {share:.0%} is for planning")
        with transaction(store):
            for at in range(START + (days - 91) * DAY, START + days * DAY, HOUR):
                hour = replace(Digest.unpacked(drawn[at // (3 * HOUR) % 8][0]), at=at)
                store.execute("INSERT INTO blocks VALUES (?, ?, ?)", (HOUR, at, hour.packed()))


def main(days=7, srvs_a_user=15):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [f"{user},IS,{n:016X},{int(1e6 * share)}" for n, (user, share) in enumerate(USERS.items())]
        (folder / "portfolio.csv").write_text("\n".join(["user,role,eui64,meters", *rows]))
        (folder / "gateway.toml").write_text("[capacity]\ntotal = 2000\n")
        config, period = load_config(folder / "gateway.toml"), Period(START, START + days * DAY, "")
        fill(config, days, srvs_a_user)
        for changes in (Changes(), Changes(capacity=1000)):
            began = time.process_time()
            with reading(config.storage.directory) as history:
                summary = study(history, config, period, changes, period.end).summary
            print(f"{days} days: {time.process_time() - began:.1f} s of processor time for {summary}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
