"""Admission for a cluster: batches to Redis, local refusal in between, and a share of its own without it.

A node is in one of three states. *Alone*, it decides on its share of capacity. *Rejoining*, it still
does, but tells Redis, so that after a second Redis knows what the DSP has had. *Joined*, Redis decides.
"""

import asyncio
import logging
import math
import time
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Final

from gateway.admission import Admission, Decision, Limits
from gateway.admission.backlog import Backlog
from gateway.admission.terms import THROTTLED
from gateway.cluster.authority import Ask, Authority, Grant
from gateway.logs import log

LONGEST_WAIT_SECONDS: Final = 0.08
_BETWEEN_CALLS_SECONDS: Final = 0.005
_IDLE_CALL_SECONDS: Final = 0.25
_PROBE_SECONDS: Final = 2.0

_Waiting = dict[str, list[asyncio.Future[Decision]]]


class SharedAdmission:
    """Its times are all `time.monotonic()`: it has a real Redis to keep step with."""

    def __init__(self, authority: Authority, limits: Limits, nodes: int) -> None:
        self._authority, self.nodes = authority, nodes
        self._local = Admission(limits)
        self._waiting: _Waiting = {}
        self._oldest_at = 0.0
        self._settled: Counter[str] = Counter()
        self._taken: Counter[str] = Counter()
        self._priority = 0
        self._holds: dict[str, tuple[float, float]] = {}  # until when to refuse, and the user's rate
        self._backlogs: defaultdict[str, Backlog] = defaultdict(Backlog)
        self._crowded = ""
        self._woken = asyncio.Event()
        self.joined = False
        self._join_at = -math.inf  # a node that finds Redis at its start has nothing to tell it
        self._lend_from = -math.inf
        self.configure(limits)

    def configure(self, limits: Limits) -> None:
        self._limits, self._holds, nodes = limits, {}, self.nodes
        share = replace(
            limits,
            total=max(1, limits.total // nodes),
            available=max(1, limits.available // nodes),
            allocations={user: math.ceil(rate / nodes) for user, rate in limits.allocations.items()},
            borrowing=limits.borrowing and self._lend_from == -math.inf,
        )
        self._local.configure(share)

    def count_nodes(self, nodes: int) -> None:
        if nodes != self.nodes:
            self.nodes = nodes
            self.configure(self._limits)

    def still_refused(self, user: str, now: float) -> int:
        return 0

    def ordinary(self, user: str, now: float) -> Decision | asyncio.Future[Decision]:
        now = time.monotonic()
        if not self.joined:
            return self._decide_alone(user, now)
        if (hold := self._holds.get(user)) and now < hold[0]:
            self._settled[user] += 1
            return self._refuse(user, now, hold[1])
        if not self._waiting:
            self._oldest_at = now
            self._woken.set()
        future: asyncio.Future[Decision] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(user, []).append(future)
        return future

    def priority(self, user: str, now: float) -> Decision:
        self._priority += 1
        self._woken.set()
        return self._standing(user, self._local.priority(user, time.monotonic()))

    def exempt(self, user: str, now: float) -> Decision:
        return self._standing(user, self._local.exempt(user, time.monotonic()))

    def _standing(self, user: str, local: Decision) -> Decision:
        warning = self._crowded if self.joined else local.warning
        return local._replace(allocation=self._limits.allocations[user], warning=warning)

    def _decide_alone(self, user: str, now: float) -> Decision:
        if user not in self._limits.allocations:  # a reload came while it waited
            return self._refuse(user, now, 1)
        if now >= self._lend_from > -math.inf:
            self._lend_from = -math.inf
            self.configure(self._limits)
        decision = self._local.ordinary(user, now)
        if self._join_at < math.inf:
            self._settled[user] += 1
            self._taken[user] += decision.outcome != THROTTLED
            self._woken.set()
        return decision._replace(allocation=self._limits.allocations[user])

    def _refuse(self, user: str, now: float, rate: float) -> Decision:
        wait = self._backlogs[user].book(now, rate / self.nodes, self._limits.max_retry_after_seconds)
        return Decision(THROTTLED, self._limits.allocations.get(user, 0), 0, "", wait)

    async def wait_and_call(self) -> None:
        """Calls are spaced, so that their number follows the nodes and not the load."""
        await asyncio.sleep(_BETWEEN_CALLS_SECONDS)
        timer = asyncio.get_running_loop().call_later(_IDLE_CALL_SECONDS, self._woken.set)
        await self._woken.wait()
        timer.cancel()
        await self.call()

    async def call(self) -> None:
        self._woken.clear()
        began, limits = time.monotonic(), self._limits
        waiting, settled, taken, priority = self._waiting, self._settled, self._taken, self._priority
        self._waiting, self._settled, self._taken, self._priority = {}, Counter(), Counter(), 0
        asks = [
            Ask(user, limits.allocations.get(user, 1), len(waiting.get(user, ())), settled[user], taken[user])
            for user in dict.fromkeys([*waiting, *settled])
        ]
        deadline = (self._oldest_at if waiting else began) + (
            LONGEST_WAIT_SECONDS if self.joined else _PROBE_SECONDS
        )
        asking = asyncio.create_task(
            self._authority.decide(limits, asks, priority if self._join_at < math.inf else 0)
        )
        try:
            # Not a time-out round the call: requests must not also wait for its connection to be torn down.
            await asyncio.wait([asking], timeout=max(0.0, deadline - began))
        finally:
            answered = asking.done()
            asking.cancel()
        if not answered or asking.exception():
            self._go_alone(waiting, type(asking.exception()).__name__ if answered else "no answer in time")
            return
        grants, self._crowded = asking.result()
        for ask, grant in zip(asks, grants, strict=True):
            self._deliver(ask.user, waiting.get(ask.user, []), grant, began)
        if self._join_at == math.inf:
            self._join_at = time.monotonic() + 1
        elif not self.joined and began >= self._join_at:
            self.joined = True
            log(logging.INFO, "redis-joined")

    def _deliver(
        self, user: str, futures: list[asyncio.Future[Decision]], grant: Grant, began: float
    ) -> None:
        now = time.monotonic()
        if grant.hold_seconds:
            self._holds[user] = (began + grant.hold_seconds, grant.rate)
        self._local.count_passed(user, len(grant.passed), now)
        for index, future in enumerate(futures):
            if not future.done():
                future.set_result(
                    grant.passed[index] if index < len(grant.passed) else self._refuse(user, now, grant.rate)
                )

    def _go_alone(self, waiting: _Waiting, why: str) -> None:
        now = time.monotonic()
        if self._join_at < math.inf:
            log(logging.ERROR, "redis-lost", error=why, nodes=self.nodes)
        if self.joined:  # another node may have had all of the last second, so lend nothing for one
            self._lend_from = now + 1
            self.configure(self._limits)
        self.joined, self._join_at = False, math.inf
        later, self._waiting = self._waiting, {}
        for user, futures in (*waiting.items(), *later.items()):
            for future in futures:
                if not future.done():
                    future.set_result(self._decide_alone(user, now))
