"""Most requests pass without waiting for Redis, and the promises hold all the same."""

import asyncio
import random
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings

from gateway.admission import Admission, Decision, Limits
from tests.support import arrivals
from tests.support.arrivals import EXAMPLE, Case
from tests.support.cluster import EVEN, STEP, UNEVEN, cluster_of, decided, refused

pytestmark = pytest.mark.usefixtures("patient")


def steady(rate, start, end):
    return [start + (index + 0.5) / rate for index in range(round((end - start) * rate))]


def case_of(limits, seconds, rates=None, **times):
    pairs = sorted((at, user) for user, ats in times.items() for at in ats)
    return Case(limits, pairs, seconds, rates)


def share_at_once(case, cluster, users, since):
    pairs = zip(case.arrivals, cluster.decisions, strict=True)
    at_once = [isinstance(each, Decision) for (at, user), each in pairs if user in users and at >= since]
    return sum(at_once) / len(at_once)


@pytest.mark.parametrize("spread", [EVEN, UNEVEN, (0,)])
def test_steady_traffic_does_not_wait_and_is_reported_in_few_calls(redis, spread):
    case = case_of(Limits(100_000, 90_000, {"A": 2500, "B": 87_500}), 3, A=steady(2000, 0, 3))
    cluster = decided(redis, case, spread)
    assert share_at_once(case, cluster, {"A"}, 1) == 1
    assert cluster.authority.calls < len(case.arrivals) / 20
    assert set(cluster.outcomes()) == {"allocation"}
    for answer in cluster.answers()[-2000:]:
        assert 300 <= answer.remaining <= 700  # truly 500: out by a tenth of what was sent


def test_in_the_storm_those_inside_their_allocations_seldom_wait(redis):
    case = arrivals.the_storm(5)
    assert share_at_once(case, decided(redis, case), {"A", "C"}, 3) > 0.95


def test_a_borrower_does_not_wait_and_has_its_allocation_in_that_class(redis):
    case = case_of(EXAMPLE, 6, C=steady(200, 0, 6))
    cluster = decided(redis, case)
    assert share_at_once(case, cluster, {"C"}, 1) > 0.95
    assert Counter(cluster.outcomes()) == pytest.approx({"allocation": 6 * 21, "borrowed": 6 * 179}, abs=13)


@pytest.mark.parametrize("rate", [1, 4, 21, 226])
def test_a_user_who_sends_exactly_its_allocation_is_neither_refused_nor_borrowing(redis, rate):
    limits = Limits(300, 270, {"A": rate, "B": 270 - rate})
    case = case_of(limits, 5, A=steady(rate, 1, 5), B=steady(150, 0, 2.5) + steady(900, 2.5, 5))
    pairs = zip(case.arrivals, decided(redis, case).outcomes(), strict=True)
    assert {outcome for (_, user), outcome in pairs if user == "A"} == {"allocation"}


@pytest.mark.parametrize("node", EVEN)
def test_leases_that_lie_unspent_take_nothing_from_a_burst_of_the_whole_allocation(redis, node):
    before = steady(100, 0, 1.5)
    case = case_of(EXAMPLE, 4, A=before + [2.5] * 226 + [3.5] * 226, B=steady(1000, 0, 4))
    cluster = decided(redis, case, lambda at, user: (node,) if user == "A" and at > 2 else (0, 1))
    assert refused(case, cluster.outcomes()) == {"B"}


def test_a_late_report_does_not_put_off_the_guarantee(redis):
    """In so large a capacity, the first node keeps its passes to itself for a tenth of a second."""
    limits = Limits(8000, 8000, {"A": 400, "B": 7600})
    times = steady(200, 0, 2) + [2.005] * 200 + steady(200, 2.01, 3)
    case = case_of(limits, 3, A=times, B=steady(12_000, 0.5, 3))
    cluster = decided(redis, case, lambda at, user: (1,) if user == "B" or at == 2.005 else (0,))
    assert share_at_once(case, cluster, {"A"}, 1) > 0.3
    pairs = zip(case.arrivals, cluster.outcomes(), strict=True)
    assert {outcome for (_, user), outcome in pairs if user == "A"} == {"allocation"}


@pytest.mark.parametrize("every", [0.13, 0.7])
def test_the_storm_keeps_its_promises_as_it_moves_between_nodes(redis, every):
    case = arrivals.the_storm(7)
    outcomes = decided(redis, case, lambda at, user: ((int(at / every) + (user == "B")) % 3,)).outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    arrivals.check_dsp_protected(case, outcomes)
    arrivals.check_nothing_wasted(case, outcomes)
    arrivals.check_flooding_does_not_pay(case, outcomes)


def test_the_promises_under_any_steady_overload(redis):
    @settings(max_examples=5)
    @given(arrivals.steady_overload())
    def hold(case):
        outcomes = decided(redis, case).outcomes()
        arrivals.check_dsp_protected(case, outcomes)
        arrivals.check_nothing_wasted(case, outcomes)
        arrivals.check_flooding_does_not_pay(case, outcomes)

    hold()


def test_nothing_is_refused_just_short_of_overload(redis):
    case = case_of(EXAMPLE, 4, A=steady(100, 0, 4), B=steady(165, 0, 4))
    assert refused(case, decided(redis, case).outcomes()) == set()


@pytest.mark.parametrize(("nodes", "load"), [(3, 0.5), (3, 0.93), (40, 0.8), (40, 0.93)])
def test_every_lease_spent_at_once_stays_inside_promise_four(redis, nodes, load):
    """With no reserve. One node's flood fills the second, and then the others spend all that they hold."""
    total, others = 200 * nodes, tuple(range(1, nodes))
    floods = [2.001] * total + [2.008] * total + steady(2 * total, 2.01, 2.3)
    case = case_of(Limits(total, total, {"A": total}), 2.3, A=steady(total * load, 0, 2) + floods)
    cluster = decided(redis, case, lambda at, user: (0,) if at == 2.001 else others, nodes)
    assert total <= arrivals.busiest_second(arrivals.passed(case, cluster.outcomes())) <= 1.15 * total


def test_the_promises_hold_on_twenty_nodes_whose_reports_lag(redis):
    rng = random.Random(1)
    limits = Limits(5500, 5000, {"A": 3000, "C": 1700, "B": 100, "D": 200})
    rates = {"A": 2400, "C": 1200, "B": 4000, "D": 1500}
    times = {user: arrivals.even(rate, 1 if user in "BD" else 0, 6, rng) for user, rate in rates.items()}
    case = case_of(limits, 6, rates, **times)
    cluster = decided(redis, case, lambda at, user: (0, 1) if user in "BD" else tuple(range(20)), nodes=20)
    outcomes = cluster.outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    assert share_at_once(case, cluster, {"A", "C"}, 2) > 0.95
    arrivals.check_dsp_protected(case, outcomes)
    arrivals.check_nothing_wasted(case, outcomes)
    arrivals.check_flooding_does_not_pay(case, outcomes)


def test_without_borrowing_nothing_is_leased_and_no_second_holds_more_than_an_allocation(redis):
    case = case_of(replace(EXAMPLE, borrowing=False), 4, A=steady(100, 0, 2) + steady(2000, 2, 4))
    cluster = decided(redis, case)
    passed = arrivals.passed(case, cluster.outcomes())
    assert cluster.authority.put >= len(passed)
    early = 2 * STEP  # the wait for a batch, and the grain of Redis's counts
    assert min(later - at for at, later in zip(passed, passed[226:], strict=False)) >= 1 - early
    alone = arrivals.passed(case, arrivals.decide(Admission(case.limits), case))
    assert len(passed) == pytest.approx(len(alone), abs=3)


async def leased(cluster):
    await cluster.play(case_of(EXAMPLE, 1, A=steady(100, 0, 1)), 0, 1, (0,))
    assert isinstance(cluster.nodes[0].ordinary("A", 1), Decision)
    return cluster.nodes[0]


async def test_new_limits_end_a_lease(redis):
    async with cluster_of(redis, EXAMPLE) as cluster:
        node = await leased(cluster)
        node.configure(Limits(300, 270, {"A": 10}, borrowing=False))
        waiting = node.ordinary("A", 1)
        await node.call()
        assert waiting.result().outcome == "throttled"


async def test_a_lease_runs_out_if_redis_is_not_heard_from(redis):
    async with cluster_of(redis, EXAMPLE) as cluster:
        node = await leased(cluster)
        cluster.clock.now += 0.4
        assert not isinstance(node.ordinary("A", 1.4), Decision)


async def test_requests_that_come_during_a_call_are_answered_from_its_lease(redis):
    async with cluster_of(redis, EXAMPLE) as cluster:
        node = await leased(cluster)
        first = node.ordinary("C", 1)
        assert node.next_call_at() <= 1
        call = asyncio.create_task(node.call())
        await asyncio.sleep(0)
        later = [node.ordinary("C", 1) for _ in range(3)]
        await call
        assert [each.done() for each in (first, *later)] == [True, True, True, False]
        later.append(node.ordinary("C", 1))
        await node.call()
        assert [each.result().remaining for each in (first, *later)] == [20, 19, 18, 17, 16]


def test_requests_that_wait_cannot_make_the_cluster_call_more_often_than_its_budget(redis):
    limits = Limits(9000, 9000, {"A": 9000}, borrowing=False)
    cluster = decided(redis, case_of(limits, 1, A=steady(8000, 0, 1)), tuple(range(40)), nodes=40)
    assert 2000 <= cluster.authority.calls <= 2000 + 6 * 40
