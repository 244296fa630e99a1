"""One call to Redis for one batch of decisions.

The nodes need one time between them, and a wall clock can be stepped. So each sends its own steady clock plus
an offset. The script takes the later of that and the last time that it saw, and a node that is behind raises
its offset to match. All then keep within a round trip of each other, whatever any wall clock does.
"""

import logging
import time
from collections.abc import Sequence
from typing import NamedTuple

from redis.asyncio import Redis

from gateway.admission import Decision, Limits, terms
from gateway.cluster._wire import Ask as Ask
from gateway.cluster._wire import Load, unpack_reply
from gateway.cluster._wire import keys_of as keys_of
from gateway.cluster._wire import pack_batch as pack_batch
from gateway.cluster.connection import script
from gateway.runtime.logs import log

_LEAST_STEP_SECONDS = 0.5


class Grant(NamedTuple):
    passed: list[Decision]  # for the first of those waiting. The rest are refused
    rate: float
    # For this long, no more can pass than `credit`, and `refill` more for each second.
    hold_seconds: float = 0.0
    credit: float = 0.0
    refill: float = 0.0
    # The user's last second in the whole cluster, with this batch.
    asked: float = 0.0
    delivered: float = 0.0
    surely_delivered: float = 0.0  # without any that may be older than they were reported to be
    own: float = 0.0  # passed as `allocation`


def _passes(
    limits: Limits, allocation: int, granted: float, as_own: float, had: float, crowded: str
) -> list[Decision]:
    return [
        Decision(
            terms.ALLOCATION if index < as_own else terms.BORROWED,
            allocation,
            max(0, allocation - count),
            limits.user_warning(count, allocation) or crowded,
        )
        for index, count in enumerate(range(int(had) + 1, int(had + granted) + 1))
    ]


def admit_script() -> str:
    return "\n".join(map(script, ("ledger", "upgrade", "admit")))


class Authority:
    def __init__(self, redis: Redis, prefix: str) -> None:
        self._admit, self._prefix = redis.register_script(admit_script()), prefix
        self.calls = 0
        self._load = Load()  # at the last call
        self._resumed = False
        self._redis = redis
        self._offset: float | None = None
        self._redis_ahead: float | None = None
        self.clock_steps = 0  # of Redis's clock

    def use(self, redis: Redis) -> None:
        self._redis = redis

    async def decide(
        self,
        limits: Limits,
        asks: Sequence[Ask],
        priority: int,
        now: float | None = None,
        waited: float = 0.0,
    ) -> tuple[list[Grant], str]:
        """Also gives the warning about capacity. Without `now`, the time is the cluster's.

        `waited` is for how many seconds the oldest of these requests has already waited.
        """
        sent, on_own_clock = time.monotonic(), now is None
        if now is None and self._offset is not None:
            now = sent + self._offset
        batch = pack_batch(limits, asks, priority, waited, now, own_clock=on_own_clock, resumed=self._resumed)
        self.calls += 1
        reply = await self._admit(keys_of(self._prefix, asks), batch, self._redis)
        now, redis_ahead, load, answers = unpack_reply(reply)
        self._resumed, self._load = True, load
        if on_own_clock:
            self._keep_time(sent, now, redis_ahead)
        crowded = limits.capacity_warning(load.asked, load.priority)
        grants = []
        for ask, answer in zip(asks, answers, strict=True):
            granted, as_own, had, own, asked, delivered, rate, hold_seconds, credit, refill = answer
            passed = _passes(limits, ask.allocation, granted, as_own, had, crowded) if granted else []
            grants.append(
                Grant(
                    passed, rate, hold_seconds, credit, refill, asked, delivered, had + granted, own + as_own
                )
            )
        return grants, crowded

    def _keep_time(self, sent: float, now: float, redis_ahead: float) -> None:
        received = time.monotonic()
        caught_up = 0.0 if self._offset is None else now - received - self._offset
        self._offset = now - received if self._offset is None else self._offset + max(0.0, caught_up)
        # A slow call, or a node that was behind, shows nothing about Redis's clock.
        if caught_up > _LEAST_STEP_SECONDS / 2:
            self._redis_ahead = None
        elif received - sent < _LEAST_STEP_SECONDS / 2:
            step = 0 if self._redis_ahead is None else redis_ahead - self._redis_ahead
            self._redis_ahead = redis_ahead
            if abs(step) >= _LEAST_STEP_SECONDS:
                self.clock_steps += 1
                log(logging.WARNING, "redis-clock-stepped", seconds=round(step, 3))
