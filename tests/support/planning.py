"""Traffic that is decided by a gateway's own rules, recorded as it records it, and then planned."""

from collections import Counter
from contextlib import closing
from datetime import datetime
from itertools import groupby

from allocator.store import open_store
from gateway.admission import Admission
from gateway.config import load_config
from gateway.config.history import HistorySettings
from gateway.history import Tenths
from gateway.history.reports.period import Period
from gateway.history.store import HOUR, KIND, reading, store_path
from gateway.history.writer import Writer
from gateway.monthly.plan import load
from gateway.planning import Changes, study
from gateway.proxy.tally import Second

NOON = int(datetime.fromisoformat("2026-03-10T12:00Z").timestamp())


def steady(rate, seconds, start=0):
    return [start + (n + 0.37) / rate for n in range(int(rate * seconds))]


def at_random(rate, seconds, rng):
    return [rng.uniform(0, seconds) for _ in range(int(rate * seconds))]


def in_bursts(rate, seconds, rng):
    """About one in two seconds, each lasting up to half a second, at no fixed time."""
    bursts = [(at, rng.choice((0.01, 0.1, 0.5))) for at in at_random(0.5, seconds - 1, rng)]
    return [at + rng.random() * length for at, length in bursts for _ in range(int(2 * rate))]


def in_order(times):
    """From the times of each (user, SRV)."""
    return sorted((at, user, srv) for (user, srv), ats in times.items() for at in ats)


def decided(config, arrivals):
    """Each second as a gateway with that configuration would announce it."""
    _, plan = load(config, lambda _: None)
    limits, admission, tenths = plan.limits, Admission(plan.limits), Tenths()
    for second, its in groupby(arrivals, lambda each: int(each[0])):
        counts = Counter()
        for at, user, srv in its:
            tenths.mark(counts, at - second)
            outcome = (admission.priority if srv in plan.priority else admission.ordinary)(user, at).outcome
            counts[user, srv, outcome, "allocation-exceeded" if outcome == "throttled" else ""] += 1
        in_force = (limits.total, limits.available, limits.allocations, "enforce", "healthy", 0, 0)
        yield Second("one", NOON + second, counts, *in_force, tenths=tenths.close(counts))


def refusals(seconds):
    refused = Counter()
    for second in seconds:
        refused.update({key[0]: 0 for key in second.counts})
        for key, count in second.counts.items():
            refused[key[0]] += count * (key[2] == "throttled")
    return refused


def record(config, seconds, *, days_ago=None):
    with closing(open_store(store_path(config.parent / "state"), KIND)) as store:
        writer = Writer(store, HistorySettings())
        writer.add(seconds)
        while writer.roll_up(2**32):
            pass
        if days_ago:
            writer.thin(NOON + days_ago * 24 * HOUR)


def planned(config, start=NOON, end=NOON + HOUR, **changes):
    with reading(config.parent / "state") as history:
        return study(history, load_config(config), Period(start, end, "test"), Changes(**changes), end)


def throttled(made):
    return Counter({row["user"]: row["throttled"] for row in made.users})
