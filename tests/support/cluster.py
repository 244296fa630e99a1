"""Waiting for several gateways to agree, and playing traffic through their admission on a passed-in clock."""

import asyncio
import contextlib
import itertools

from redis.asyncio import Redis

from gateway.admission import Decision
from gateway.cluster.admitter import SharedAdmission
from gateway.cluster.authority import Authority
from tests.support.gateway import Clock, eventually

STEP = 0.005
UNEVEN, EVEN = (0, 0, 0, 1, 2), (0, 1, 2)


async def all_say(gateways, name, value):
    async def said():
        return {await gateway.metric(f"fairgate_cluster_{name}") for gateway in gateways} == {value}

    await eventually(said, 30)


async def ready(gateways):
    await all_say(gateways, "nodes", len(gateways))
    await all_say(gateways, "fallback", 0)


class OnTheClock(Authority):
    def __init__(self, client, clock):
        super().__init__(client, "{test}:")
        self.clock, self.put = clock, 0

    async def decide(self, limits, asks, priority, waited):
        self.put += sum(ask.waiting for ask in asks)
        return await super().decide(limits, asks, priority, self.clock.now + 100, waited)


class Cluster:
    """A `spread` lists the nodes that each user sends to in turn, or gives that list for a time and user."""

    def __init__(self, client, limits, nodes):
        self.client, self.clock = client, Clock(0.0)
        self.authority = OnTheClock(client, self.clock)
        self.nodes = [SharedAdmission(self.authority, limits, nodes, self.clock) for _ in range(nodes)]
        self.decisions, self.turns, self.anyone = [], {}, next(iter(limits.allocations))

    def arrive(self, at, user, spread):
        self.clock.now = at
        spread = spread(at, user) if callable(spread) else spread
        node = self.nodes[next(self.turns.setdefault((user, spread), itertools.cycle(spread)))]
        self.decisions.append(node.ordinary(user, at) if user else node.priority(self.anyone, at))

    async def play(self, case, start, end, spread=UNEVEN, calling=True):
        due = [each for each in reversed(case.arrivals) if start <= each[0] < end]
        for step in range(round(start / STEP), round(end / STEP)):
            now = min(end, (step + 1) * STEP)
            while due and due[-1][0] <= now:
                self.arrive(*due.pop(), spread)
            self.clock.now = now
            for node in self.nodes if calling else ():
                if node.next_call_at() <= now + 1e-9 or (now >= case.seconds and node._local.has_news):
                    await node.call()

    def answers(self):
        return [each if isinstance(each, Decision) else each.result() for each in self.decisions]

    def outcomes(self):
        return [each.outcome for each in self.answers()]


@contextlib.asynccontextmanager
async def cluster_of(server, limits, nodes=3):
    async with Redis.from_url(server.url) as client:
        await client.flushall()
        cluster = Cluster(client, limits, nodes)
        for node in cluster.nodes:
            await node.call()
        yield cluster


def decided(server, case, spread=UNEVEN, nodes=3):
    async def decide():
        async with cluster_of(server, case.limits, nodes) as cluster:
            await cluster.play(case, 0, case.seconds, spread)
            return cluster

    return asyncio.run(decide())


def refused(case, outcomes):
    return {
        user for (_, user), outcome in zip(case.arrivals, outcomes, strict=True) if outcome == "throttled"
    }
