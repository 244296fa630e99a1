"""A job's life, as a generator that the simulator and Locust both drive."""

from collections.abc import Generator
from random import Random
from typing import Final

from gateway.admission.terms import THROTTLED
from loadtests.lab.results import Counts, Result
from loadtests.lab.scenario import Script
from loadtests.lab.strategies import Answer, Strategy

# Yields seconds to wait or an SRV to send. Is sent the time afterwards and any answer. Returns success.
Job = Generator[float | str, tuple[float, Answer], bool]
NO_ANSWER: Final = Answer(0)
_RETRIED: Final = frozenset((0, 429, 502, 503, 504))
_SHORTEST_HOLD: Final = 0.001


class Clients:
    """Every user's software. Background flows never retry, so that their losses show."""

    def __init__(self, script: Script, strategy: type[Strategy], seed: int) -> None:
        self.result = Result()
        by_user = {flow.user: strategy(Random(f"{seed}/{flow.user}")) for flow in script.flow}
        self._flows = [
            (
                [(srv, *script.retry.of(srv)) for srv in flow.steps],
                Strategy(Random(seed)) if flow.background else by_user[flow.user],
                self.result.others if flow.background else self.result.tested,
            )
            for flow in script.flow
        ]

    def job(self, flow: int, now: float) -> Job:
        return _job(*self._flows[flow], now)


def _job(steps: list[tuple[str, int, float]], strategy: Strategy, counts: Counts, now: float) -> Job:
    began = now
    counts.jobs += 1
    counts.last_arrival = max(counts.last_arrival, now)
    for srv, attempts, patience in steps:
        counts.requests += 1
        deadline, attempt = now + patience, 0
        while True:
            wait: float | None = strategy.hold(srv, now)
            if wait:
                wait = max(wait, _SHORTEST_HOLD)
            else:
                attempt += 1
                counts.attempts[int(now)] += 1
                now, answer = yield srv
                strategy.heard(srv, answer, now)
                if answer.status == 200 and now <= deadline:
                    counts.delivered[int(now)] += 1
                    break
                counts.refused += answer.outcome == THROTTLED
                may_retry = attempt < attempts and answer.status in _RETRIED
                wait = strategy.retry(attempt, answer) if may_retry else None
            if wait is None or now + wait >= deadline:
                counts.last_end = max(counts.last_end, now)
                return False
            if wait > 0:
                now, _ = yield wait
    counts.durations.append(now - began)
    counts.last_end = max(counts.last_end, now)
    return True
