"""Random portfolios and arrivals, and the six promises as checks on what was decided.

A `check_*` takes a Case and the outcome of each of its arrivals, from anything that admits.
"""

import random
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field

from hypothesis import strategies as st

from gateway.admission import Limits
from loadtests import storm
from loadtests.driver import schedule

SECOND = 1 - 2e-6
PRIORITY = None  # in place of a user


@dataclass
class Case:
    limits: Limits
    arrivals: list = field(repr=False)  # (time, user or PRIORITY), in order
    seconds: float
    rates: dict | None = None  # where every flow is steady


def decide(admitter, case):
    anyone = next(iter(case.limits.allocations))
    return [
        (admitter.priority(anyone, at) if user is PRIORITY else admitter.ordinary(user, at)).outcome
        for at, user in case.arrivals
    ]


def even(rate, start, end, rng):
    phase = rng.random()
    return [at for i in range(int((end - start) * rate) + 1) if (at := start + (i + phase) / rate) < end]


def poisson(rate, start, end, rng):
    return sorted(rng.uniform(start, end) for _ in range(int(rate * (end - start))))


def bursts(rate, start, end, rng):
    period = rng.choice((0.1, 0.25, 0.5, 1, 1.3))
    return [at for at in even(1 / period, start, end, rng) for _ in range(max(1, int(rate * period)))]


def _case(limits, times, seconds, rates=None):
    arrivals = sorted(((at, user) for user, ats in times.items() for at in ats), key=lambda pair: pair[0])
    return Case(limits, arrivals, seconds, rates)


EXAMPLE = Limits(300, storm.AVAILABLE, storm.ALLOCATIONS)


def the_storm(seconds=10):
    users = [PRIORITY if flow.name == storm.PRIORITY else flow.name for flow in storm.STORM]
    rates = {user: flow.rate for user, flow in zip(users, storm.STORM, strict=True)}
    return Case(EXAMPLE, [(at, users[i]) for at, i in schedule(storm.STORM, seconds)], seconds, rates)


@st.composite
def portfolios(draw, smallest=10, borrowing=True):
    total = draw(st.integers(smallest, 400))
    available = total - total * draw(st.sampled_from((10, 10, 5, 20, 0))) // 100
    weights = draw(st.lists(st.sampled_from((0, 1, 3, 10, 40, 200)), min_size=1, max_size=8))
    spread = available - len(weights)
    shares = {f"U{i}": 1 + spread * weight // (sum(weights) or 1) for i, weight in enumerate(weights)}
    return Limits(total, available, shares, borrowing)


@st.composite
def any_traffic(draw, borrowing=True):
    """Users start and stop, evenly, at random or in bursts, under and far over their allocations."""
    limits, rng, seconds = draw(portfolios(borrowing=borrowing)), random.Random(draw(st.integers())), 4
    times = {}
    for user, allocation in {**limits.allocations, PRIORITY: limits.total // 10}.items():
        times[user] = []
        for _ in range(rng.randint(0, 2)):
            rate = min(1000, rng.choice((0.3, 1, 1, 1.2, 4, 50)) * allocation)
            start = rng.choice((0, rng.uniform(0, seconds)))
            end = rng.choice((seconds, rng.uniform(start, seconds)))
            times[user] += rng.choice((even, poisson, bursts))(rate, start, end, rng)
    return _case(limits, times, seconds)


@st.composite
def steady_overload(draw):
    """Even flows. The first to flood starts at second 1, beside users inside their allocations."""
    limits, rng, seconds = draw(portfolios(smallest=150)), random.Random(draw(st.integers())), 8
    users = list(limits.allocations)
    flooder = rng.choice(users)
    rates, times = {}, {}
    for user in users:
        allocation = limits.allocations[user]
        floods = user == flooder or rng.random() < 0.35
        if floods:
            rates[user] = (
                limits.total * rng.uniform(1.1, 3) if user == flooder else allocation * rng.uniform(2, 9)
            )
        else:
            rates[user] = allocation * rng.uniform(0.05, 0.8)
        times[user] = even(rates[user], 1 if user == flooder else 2.2 if floods else 0, seconds, rng)
    if reserve := limits.total - limits.available:
        rates[PRIORITY] = reserve * rng.uniform(0.1, 1)
        times[PRIORITY] = even(rates[PRIORITY], 0, seconds, rng)
    return _case(limits, times, seconds, rates)


def passed(case, outcomes, who=lambda user: True):
    pairs = zip(case.arrivals, outcomes, strict=True)
    return [at for (at, user), outcome in pairs if outcome != "throttled" and who(user)]


def busiest_second(times, start=0, end=float("inf")):
    """The most in any one second that begins between `start` and `end`."""
    return max(
        (bisect_right(times, at + SECOND) - i for i, at in enumerate(times) if start <= at < end), default=0
    )


def _in_last_second(times, at):
    return len(times) - bisect_left(times, at - 1)


def check_priority_passes(case, outcomes):
    assert all(
        (user is PRIORITY) == (got == "priority")
        for (_, user), got in zip(case.arrivals, outcomes, strict=True)
    )


def check_guarantee(case, outcomes):
    """Nobody is refused who has not had its whole allocation in the last second."""
    had = {user: [] for user in (*case.limits.allocations, PRIORITY)}
    for (at, user), outcome in zip(case.arrivals, outcomes, strict=True):
        if outcome == "throttled":
            assert _in_last_second(had[user], at) >= case.limits.allocations[user], (at, user)
        else:
            had[user].append(at)


def check_no_throttling_without_overload(case, outcomes):
    ordinary, priority = [], []
    for (at, user), outcome in zip(case.arrivals, outcomes, strict=True):
        (priority if user is PRIORITY else ordinary).append(at)
        if outcome == "throttled":
            room = min(case.limits.available, case.limits.total - _in_last_second(priority, at))
            assert _in_last_second(ordinary, at) > room, (at, user)


SETTLED = 4


def check_dsp_protected(case, outcomes):
    times = passed(case, outcomes)
    assert busiest_second(times, 0, 1.2) <= 1.2 * case.limits.total
    assert busiest_second(times, SETTLED) <= case.limits.total


def delivered_rates(case, outcomes):
    return {
        user: sum(at >= SETTLED for at in passed(case, outcomes, lambda u, user=user: u == user))
        / (case.seconds - SETTLED)
        for user in case.rates
        if user is not PRIORITY
    }


def check_nothing_wasted(case, outcomes):
    assert sum(delivered_rates(case, outcomes).values()) >= 0.95 * case.limits.available


def check_flooding_does_not_pay(case, outcomes, tolerance=0.1):
    """Against weighted max-min found by bisection, which shares no code with the gateway's."""
    allocations, rates = case.limits.allocations, delivered_rates(case, outcomes)
    low, high = 1.0, float(case.limits.available)
    for _ in range(50):
        middle = (low + high) / 2
        fits = (
            sum(min(case.rates[user], allocations[user] * middle) for user in rates) <= case.limits.available
        )
        low, high = (middle, high) if fits else (low, middle)
    for user, rate in rates.items():
        fair = min(case.rates[user], allocations[user] * low)
        assert abs(rate - fair) <= tolerance * fair + 1.5, (user, rate, fair)
