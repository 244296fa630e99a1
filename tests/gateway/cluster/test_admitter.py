"""Three nodes and a real Redis on a passed-in clock: batches, local refusal, and Redis's failures."""

import asyncio
import contextlib
import itertools
import random
import signal
import time
from bisect import bisect_left, bisect_right

import pytest
from hypothesis import given, settings

from gateway.admission import Limits
from gateway.cluster import admitter
from gateway.cluster.admitter import seconds_between_calls
from loadtests import storm
from tests.support import arrivals
from tests.support.cluster import EVEN, STEP, UNEVEN, cluster_of, decided, refused
from tests.support.gateway import eventually

pytestmark = pytest.mark.usefixtures("patient")


@pytest.mark.parametrize("spread", [EVEN, UNEVEN, (0,)])
def test_the_storm_however_it_is_spread(redis, spread):
    case = arrivals.the_storm(7)
    outcomes = decided(redis, case, spread).outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    arrivals.check_dsp_protected(case, outcomes)
    arrivals.check_nothing_wasted(case, outcomes)
    arrivals.check_flooding_does_not_pay(case, outcomes)


def test_what_is_put_to_redis_follows_capacity_and_not_the_flood(redis):
    put = []
    for rate in (3000, 30_000):
        case = arrivals.Case(arrivals.EXAMPLE, [(i / rate, "B") for i in range(4 * rate)], 4, {"B": rate})
        cluster = decided(redis, case)
        assert cluster.outcomes()[2 * rate :].count("throttled") <= 2 * (rate - 0.95 * storm.AVAILABLE)
        put.append(cluster.authority.put)
    assert put[1] < min(2 * put[0], 0.1 * len(case.arrivals))


def test_nobody_inside_an_allocation_is_refused_whatever_the_others_send(redis):
    @settings(max_examples=8)
    @given(arrivals.any_traffic())
    def hold(case):
        outcomes = decided(redis, case).outcomes()
        passed = {
            user: arrivals.passed(case, outcomes, {user}.__contains__) for user in case.limits.allocations
        }
        for (at, user), outcome in zip(case.arrivals, outcomes, strict=True):
            if outcome == "throttled":  # give or take the order within one round of batches
                had = bisect_right(passed[user], at + STEP) - bisect_left(passed[user], at - 1 - STEP)
                assert had >= case.limits.allocations[user], (at, user)

    hold()


def test_an_allocation_of_one_is_kept_whichever_node_it_reaches_and_spent_once(redis):
    rng, limits = random.Random(1), Limits(10, 9, {"A": 8, "E": 1}, borrowing=False)
    firsts = list(itertools.accumulate(1 + rng.random() / 1000 for _ in range(20)))
    case = arrivals.Case(limits, [(at + late, "E") for at in firsts for late in (0, 0.3, 0.6, 0.9)], 22)
    assert decided(redis, case, EVEN).outcomes() == ["allocation", "throttled", "throttled", "throttled"] * 20


@contextlib.asynccontextmanager
async def frozen(server, cluster, monkeypatch):
    """Every node has a call out, and has stopped waiting for it."""
    server.send_signal(signal.SIGSTOP)
    with monkeypatch.context() as patch:
        patch.setattr(admitter, "LONGEST_WAIT_SECONDS", 0.02)
        patch.setattr(admitter, "_PROBE_SECONDS", 60)
        calls = asyncio.gather(*(node.call() for node in cluster.nodes))
        await eventually(lambda: not any(node.joined for node in cluster.nodes))
    yield
    server.send_signal(signal.SIGCONT)
    await calls


async def test_a_short_pause_costs_uneven_traffic_nothing(redis, monkeypatch):
    case = arrivals.the_storm(7)
    async with cluster_of(redis, case.limits) as cluster:
        await cluster.play(case, 0, 4.5)
        await cluster.play(case, 4.5, 4.58, calling=False)
        async with frozen(redis, cluster, monkeypatch):
            await cluster.play(case, 4.58, 4.8, calling=False)
        assert [(node.joined, node.fallbacks) for node in cluster.nodes] == [(True, 1)] * 3
        await cluster.play(case, 4.8, 7)
    outcomes = cluster.outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    assert arrivals.busiest_second(arrivals.passed(case, outcomes), 4) <= case.limits.total


async def test_a_node_does_not_take_its_own_pause_for_the_loss_of_redis(redis, monkeypatch):
    async with cluster_of(redis, arrivals.EXAMPLE) as cluster:
        monkeypatch.setattr(admitter, "LONGEST_WAIT_SECONDS", 1.05)
        monkeypatch.setattr(admitter, "_LAST_WAIT_SECONDS", 1)
        monkeypatch.setattr(admitter, "_PROBE_SECONDS", 60)
        asyncio.get_running_loop().call_soon(time.sleep, 1.1)
        await cluster.nodes[0].call()
        assert (cluster.nodes[0].joined, cluster.nodes[0].fallbacks) == (True, 0)


async def test_a_long_freeze_keeps_the_dsp_within_capacity_and_ends_without_a_burst(redis, monkeypatch):
    case = arrivals.the_storm(12)
    async with cluster_of(redis, case.limits) as cluster:
        await cluster.play(case, 0, 4.5, EVEN)
        async with frozen(redis, cluster, monkeypatch):
            await cluster.play(case, 4.5, 8.5, EVEN, calling=False)
        await cluster.play(case, 8.5, 9.4, EVEN)
        assert not any(node.joined for node in cluster.nodes)
        await cluster.play(case, 9.4, 12, EVEN)
        assert all(node.joined for node in cluster.nodes)
    outcomes = cluster.outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    passed = arrivals.passed(case, outcomes)
    assert arrivals.busiest_second(passed, 4) <= case.limits.total
    assert arrivals.busiest_second(passed, 6.5, 7.5) >= 0.9 * case.limits.total


async def test_a_flush_lends_nothing_for_a_second(redis):
    case = arrivals.the_storm(8)
    async with cluster_of(redis, case.limits) as cluster:
        await cluster.play(case, 0, 4.5)
        await cluster.client.flushall()
        await cluster.client.script_flush()
        await cluster.play(case, 4.5, 8)
    outcomes = cluster.outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    again = storm.ALLOCATIONS["B"] + storm.ALLOCATIONS["D"]
    assert arrivals.busiest_second(arrivals.passed(case, outcomes), 3.5) <= case.limits.total + again


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lost", "every"),
    [(["admission", "admission:users"], 0.01), (["admission:users"], 0.3), (["admission"], 1.2)],
)
async def test_however_often_keys_are_evicted_the_dsp_is_protected(redis, lost, every):
    case = arrivals.the_storm(8)
    async with cluster_of(redis, case.limits) as cluster:
        await cluster.play(case, 0, 3.5, EVEN)
        times = [round(3.5 + every * step, 2) for step in range(round(2.4 / every) + 1)]
        for start, end in itertools.pairwise([*times, 8]):
            await cluster.client.delete(*("{test}:" + key for key in lost))
            await cluster.play(case, start, end, EVEN)
        assert all(node.joined for node in cluster.nodes)
    outcomes = cluster.outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    assert arrivals.busiest_second(arrivals.passed(case, outcomes), 3) <= case.limits.total


def test_calls_are_spaced_more_widely_in_a_larger_cluster():
    assert [seconds_between_calls(nodes) for nodes in (1, 10, 50, 500)] == [0.005, 0.005, 0.025, 0.04]
