import gc
import random
import sys
import tracemalloc
from collections import Counter
from dataclasses import replace

import pytest

from gateway.admission import Admission, Limits
from gateway.admission.spare import water_level
from tests.support import arrivals
from tests.support.arrivals import EXAMPLE, PRIORITY, Case


def burst(admission, user, count, now):
    return Counter(admission.ordinary(user, now).outcome for _ in range(count))


def run(flows, seconds=8):
    rng = random.Random(1)
    times = [(at, user) for user, kind, rate in flows for at in kind(rate, 0, seconds, rng)]
    case = Case(EXAMPLE, sorted(times, key=lambda pair: pair[0]), seconds, {f[0]: f[2] for f in flows})
    return case, arrivals.decide(Admission(EXAMPLE), case)


def test_a_lone_user_borrows_all_that_is_available_and_none_of_the_reserve():
    assert burst(Admission(EXAMPLE), "B", 1000, 0) == {"allocation": 4, "borrowed": 266, "throttled": 730}


def test_a_whole_allocation_passes_at_once_even_after_it_was_lent():
    admission = Admission(EXAMPLE)
    burst(admission, "B", 1000, 0)
    assert burst(admission, "A", 227, 0.5) == {"allocation": 226, "throttled": 1}


def test_priority_and_exempt_requests_spend_nothing_of_an_allocation():
    admission = Admission(EXAMPLE)
    assert {admission.priority("B", 0).remaining for _ in range(500)} == {4}
    assert {admission.exempt("B", 0).remaining for _ in range(500)} == {4}
    assert burst(admission, "B", 5, 0) == {"allocation": 4, "throttled": 1}


def test_priority_past_the_reserve_comes_out_of_the_spare():
    even = arrivals.even
    case, outcomes = run([("A", even, 100), ("B", even, 1500), (PRIORITY, even, 100)])
    rates = arrivals.delivered_rates(case, outcomes)
    assert rates["A"] == 100
    assert 92 <= rates["B"] <= 100
    assert arrivals.busiest_second(arrivals.passed(case, outcomes), arrivals.SETTLED) <= 300


def test_a_user_who_sends_in_bursts_gets_the_same_share():
    def twice_a_second(rate, start, end, rng):
        return [half / 2 for half in range(2 * end) for _ in range(rate // 2)]

    case, outcomes = run([("A", arrivals.even, 100), ("B", arrivals.even, 1500), ("D", twice_a_second, 300)])
    arrivals.check_flooding_does_not_pay(case, outcomes)
    arrivals.check_nothing_wasted(case, outcomes)


def test_warnings_come_before_any_refusal():
    admission = Admission(EXAMPLE)
    warnings = [admission.ordinary("D", 0).warning for _ in range(16)]
    assert warnings == [""] * 12 + ["near-allocation"] * 3 + ["over-allocation"]
    burst(admission, "B", 200, 0)
    assert admission.ordinary("A", 0).warning == "near-capacity"
    assert admission.ordinary("A", 1.5).warning == ""


def test_new_limits_refill_nothing():
    admission = Admission(replace(EXAMPLE, borrowing=False))
    burst(admission, "B", 4, 0)
    admission.configure(Limits(600, 540, {"B": 6, "G": 1}, borrowing=False))
    assert burst(admission, "B", 5, 0.1) == {"allocation": 2, "throttled": 3}
    assert burst(admission, "G", 2, 0.1) == {"allocation": 1, "throttled": 1}


def test_in_recovery_priority_comes_before_allocations():
    admission = Admission(EXAMPLE.during_recovery(0.1))
    for _ in range(25):
        admission.priority("C", 0)
    assert burst(admission, "A", 22, 0) == {"allocation": 5, "throttled": 17}


def test_the_level_gives_modest_users_what_they_ask_and_shares_the_rest():
    assert water_level(135.2, [(1500, 4), (300, 15)]) == pytest.approx(135.2 / 19)
    assert water_level(135.2, [(1500, 4), (40, 15)]) == pytest.approx((135.2 - 25) / 4)
    assert water_level(-5, [(1500, 4)]) == 0


def lines_run(users):
    """A count of work that, unlike a time, is the same on every machine."""
    admission = Admission(Limits(6000, 5400, {f"U{i}": 1 for i in range(users)}))
    for index in range(users):
        admission.ordinary(f"U{index}", 0)
    admission.ordinary("U0", 2)
    lines = 0

    def trace(frame, event, argument):
        nonlocal lines
        lines += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        for step in range(8000):
            admission.ordinary(f"U{step % 3}", 4 + step / 7000)
    finally:
        sys.settrace(before)
    return lines


def test_a_decision_costs_no_more_with_five_thousand_users():
    assert lines_run(5000) == lines_run(5)


def test_memory_does_not_grow_with_the_flood():
    def held_after(rate):
        tracemalloc.start()
        admission = Admission(EXAMPLE)
        for step in range(2 * rate):
            admission.ordinary("B", step / rate)
            admission.priority("A", step / rate)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return held

    assert held_after(20_000) < held_after(1000) + 10_000
