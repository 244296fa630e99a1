"""One call to Redis for one batch of decisions."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from redis.asyncio import Redis

from gateway.admission import Decision, Limits, memory, terms
from gateway.admission.spare import SLOTS_PER_SECOND
from gateway.cluster.connection import script


class Ask(NamedTuple):
    user: str
    allocation: int
    waiting: int
    settled: int = 0  # decided by the node itself
    taken: int = 0  # of those, passed


class Grant(NamedTuple):
    passed: list[Decision]  # for the first of those waiting. The rest are refused
    rate: float
    # For this long, no more can pass than `credit`, and `refill` more for each second.
    hold_seconds: float = 0.0
    credit: float = 0.0
    refill: float = 0.0


class Authority:
    def __init__(self, redis: Redis, prefix: str) -> None:
        self._admit, self._key = redis.register_script(script("admit")), prefix + "admission"
        self.calls = 0
        self._resumed = False

    async def decide(
        self,
        limits: Limits,
        asks: Sequence[Ask],
        priority: int,
        now: float | None = None,
        waited: float = 0.0,
    ) -> tuple[list[Grant], str]:
        """Also gives the warning about capacity. Without `now`, the time is Redis's own.

        `waited` is for how many seconds the oldest of these requests has already waited.
        """
        batch = {
            "total": limits.total,
            "available": limits.available,
            "borrowing": limits.borrowing,
            "recovering": limits.recovering,
            "resumed": self._resumed,
            "priority": priority,
            "users": asks,
            "waited": waited,
            "window": memory.WINDOW_SECONDS,
            "headroom": (memory.HEADROOM_REQUESTS, memory.HEADROOM, memory.MOST_HEADROOM),
            "shared_out": memory.SHARED_OUT,
            "kept_when_full": memory.KEPT_WHEN_FULL_SECONDS,
            "reshare": 1 / SLOTS_PER_SECOND,
        } | ({} if now is None else {"now": now})
        self.calls += 1
        reply = json.loads(await self._admit([self._key], [json.dumps(batch)]))
        self._resumed = True
        crowded = limits.capacity_warning(reply["asked"], reply["priority"])
        grants = []
        for ask, (granted, own, had, *outlook) in zip(asks, reply["answers"], strict=True):
            passed = [
                Decision(
                    terms.ALLOCATION if index < own else terms.BORROWED,
                    ask.allocation,
                    max(0, ask.allocation - had - index - 1),
                    limits.user_warning(had + index + 1, ask.allocation) or crowded,
                )
                for index in range(granted)
            ]
            grants.append(Grant(passed, *outlook))
        return grants, crowded
