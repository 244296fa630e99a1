"""A rolling upgrade. admit-013abb8.lua is that release's script, and is never edited."""

import itertools
import json
from pathlib import Path

import pytest

from gateway.admission import Decision, Limits
from gateway.cluster.admitter import SharedAdmission
from gateway.cluster.authority import Ask, Authority, Grant
from tests.support import arrivals
from tests.support.cluster import cluster_of, refused

pytestmark = pytest.mark.usefixtures("patient", "only_declared_keys")
RULES = {
    "window": 1 - 1e-6,
    "headroom": (3, 0.01, 0.035),
    "shared_out": 0.995,
    "kept_when_full": 0.1,
    "reshare": 0.05,
}


class Released(Authority):
    """Calls the released script as the release does. With no clock, the time is Redis's."""

    def __init__(self, client, clock=None):
        super().__init__(client, "{test}:")
        self.clock = clock
        self.script = client.register_script(Path(__file__).with_name("admit-013abb8.lua").read_text())

    async def decide(self, limits, asks, priority, waited=0.0):
        batch = {name: getattr(limits, name) for name in ("total", "available", "borrowing", "recovering")}
        batch |= {
            "resumed": False,
            "priority": priority,
            "users": [ask[:5] for ask in asks],
            "waited": waited,
        }
        batch |= RULES | ({"now": self.clock.now + 100} if self.clock else {})
        reply = json.loads(await self.script(["{test}:admission"], [json.dumps(batch)]))
        return [
            Grant([Decision("allocation" if i < own else "borrowed", 0, 0) for i in range(granted)], *outlook)
            for granted, own, _, *outlook in reply["answers"] or ()
        ], ""


async def test_the_storm_keeps_its_promises_while_the_nodes_are_replaced_one_by_one(redis):
    case = arrivals.the_storm(9)
    async with cluster_of(redis, case.limits) as cluster:
        await cluster.client.flushall()
        cluster.authority._resumed = False
        old = Released(cluster.client, cluster.clock)
        authorities = [old] * 3 + [cluster.authority] * 3
        cluster.nodes = [SharedAdmission(each, case.limits, 3, cluster.clock) for each in authorities]
        every_node = cluster.nodes
        for first, (start, end) in enumerate(itertools.pairwise((0, 4.3, 5.4, 6.8, 9))):
            cluster.nodes = every_node[first : first + 3]
            for node in cluster.nodes:
                await node.call()
            await cluster.play(case, start, end)
            for node in cluster.nodes:
                await node.call()
        assert all([await cluster.client.pttl(key) > 0 for key in await cluster.client.keys()])
    outcomes = cluster.outcomes()
    assert refused(case, outcomes) == {"B", "D"}
    arrivals.check_dsp_protected(case, outcomes)
    arrivals.check_nothing_wasted(case, outcomes)
    arrivals.check_flooding_does_not_pay(case, outcomes)


async def test_old_and_new_spend_one_allocation_and_leases_begin_when_the_old_have_gone(redis):
    limits = Limits(10, 10, {"A": 10})
    async with cluster_of(redis, limits) as cluster:
        old, new = Released(cluster.client, cluster.clock), cluster.authority

        async def passed(at, node, count):
            cluster.clock.now = at
            return len((await node.decide(limits, [Ask("A", 10, count)], 0, 0.0))[0][0].passed)

        turns = [(0, old, 4), (0.1, new, 3), (0.2, old, 2), (0.3, new, 5), (0.4, old, 5)]
        assert [await passed(*turn) for turn in turns] == [4, 3, 2, 1, 0]
        assert [await passed(1.05, new, 9), await passed(1.15, old, 9)] == [4, 3]
        await passed(11, new, 1)
        assert not new._load.leasing
        await passed(11.2, new, 1)
        assert new._load.leasing


async def test_they_agree_when_the_clusters_time_is_not_that_of_redis(redis):
    limits = Limits(10, 10, {"A": 10})
    async with cluster_of(redis, limits) as cluster:  # it sets the cluster's time to 100 s after 1970
        old, new = Released(cluster.client), Authority(cluster.client, "{test}:")
        await old.decide(limits, [Ask("A", 10, 4)], 0)
        (grant,), _ = await new.decide(limits, [Ask("A", 10, 3)], 0)
        assert [each.remaining for each in grant.passed] == [5, 4, 3]
        assert len((await old.decide(limits, [Ask("A", 10, 9)], 0))[0][0].passed) == 3
