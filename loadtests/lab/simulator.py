"""Runs a scenario on a virtual clock."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Final

from gateway.admission.terms import THROTTLED
from loadtests.lab.jobs import NO_ANSWER, Clients, Job
from loadtests.lab.results import Result
from loadtests.lab.scenario import Scenario
from loadtests.lab.strategies import Answer, Strategy
from loadtests.lab.virtual import VirtualGateway
from loadtests.mock_dsp import Queue

_ROUND_TRIP_SECONDS: Final = 0.002
_TICK_SECONDS: Final = 0.25
_NO_MORE: Final = (math.inf, 0)


def simulate(
    scenario: Scenario, strategy: type[Strategy], seed: int, progress: Callable[[float], None] | None = None
) -> Result:
    """`progress` is told the simulated time now and then."""
    script, gateway = scenario.script, VirtualGateway(scenario.files, scenario.plan)
    clients, dsp, recovery = (
        Clients(script, strategy, seed),
        Queue(scenario.plan.limits.total),
        gateway.gate.recovery,
    )
    outage, latency = script.outage, script.latency_seconds + _ROUND_TRIP_SECONDS

    def send(user: str, srv: str, now: float) -> tuple[float, Answer]:
        decision = gateway.decide(user, srv, now)
        if decision.outcome == THROTTLED:
            return _ROUND_TRIP_SECONDS, Answer(503, *decision)
        wait = None if outage and outage.start <= now < outage.end else dsp.join(now)
        if wait is None:
            recovery.failed(now)
            return _ROUND_TRIP_SECONDS, Answer(503, *decision)
        recovery.succeeded(now)
        return wait + latency, Answer(200, *decision)

    waiting: list[tuple[float, int, str, Job, Answer]] = []
    arrivals, order, tick_at = script.arrivals(seed), itertools.count(), 0.0
    arrives_at, flow = next(arrivals, _NO_MORE)
    while waiting or arrives_at < math.inf:
        try:
            if waiting and waiting[0][0] <= arrives_at:
                now, _, user, job, answer = heapq.heappop(waiting)
                step = job.send((now, answer))
            else:
                now, user, job = arrives_at, script.flow[flow].user, clients.job(flow, arrives_at)
                arrives_at, flow = next(arrivals, _NO_MORE)
                step = next(job)
        except StopIteration:
            continue
        if now >= tick_at:
            tick_at = now + _TICK_SECONDS
            gateway.follow_recovery(now)
            if progress:
                progress(now)
        wait, answer = send(user, step, now) if isinstance(step, str) else (step, NO_ANSWER)
        heapq.heappush(waiting, (now + wait, next(order), user, job, answer))
    return clients.result
