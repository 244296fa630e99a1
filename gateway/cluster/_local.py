"""The part of a cluster's admission that runs for each request. No I/O.

An ordinary request is refused at once by a *hold*, or passed at once by a *lease*, or else waits for Redis.
Whatever is decided here goes to Redis in the next batch, and the answer renews the holds and leases. Without
Redis, the node's own share decides.
"""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import Final

from gateway.admission.backlog import Backlog
from gateway.admission.terms import ALLOCATION, THROTTLED, Decision, Limits
from gateway.cluster._lease import Lease, LeaseBudget
from gateway.cluster._wire import Ask, Load
from gateway.cluster.authority import Grant
from gateway.cluster.share import OwnShare

_NEVER: Final = -1e18
_NOT_YET: Final = 1e18


class Account:
    def __init__(self, user: str, allocation: int) -> None:
        self.user, self.allocation = user, allocation
        self.lease, self.backlog = Lease(), Backlog()
        self.rate = 1.0  # at which this node passes the user's requests, for Retry-After
        # A hold is the most that Redis could pass for a while: a credit, and a rate at which it grows.
        self.hold_since = self.hold_renew_at = self.hold_until = _NEVER
        self.hold_credit = self.hold_refill = 0.0
        # For the next batch.
        self.is_listed = False
        self.first_at = self.waiting_since = _NOT_YET
        self.waiting: list[asyncio.Future[Decision]] = []
        self.refused = self.taken = self.own = 0
        self.leased = 0  # of those taken, how many the node's own share has not been told of


class Batch:
    def __init__(self, began: float, priority: int) -> None:
        self.began, self.priority = began, priority
        self.waited = 0.0
        self.accounts: list[Account] = []
        self.asks: list[Ask] = []
        self.waiting: list[list[asyncio.Future[Decision]]] = []


class LocalAdmission:
    """An Admitter. It keeps its own clock, whatever `now` it is given: it has a Redis to keep step with.

    It calls `wake` when it first has news for Redis, and again if the news becomes urgent.
    """

    def __init__(
        self, limits: Limits, nodes: int, clock: Callable[[], float], wake: Callable[[], None]
    ) -> None:
        self._clock, self._wake = clock, wake
        self._limits = self.shared_limits = limits
        self._nodes = nodes
        self._heard = self._silent = 0
        self._share, self._pool = OwnShare(limits, nodes), LeaseBudget()
        self._accounts: dict[str, Account] = {}
        self._listed: list[Account] = []
        self._priority = 0
        self._unreported = 0  # priority requests, and those passed on a lease
        self._joined = False
        self.has_news = self.is_urgent = False
        self.configure(limits)

    def configure(self, limits: Limits) -> None:
        accounts = {}
        for user, allocation in limits.allocations.items():
            account = accounts[user] = self._accounts.get(user) or Account(user, allocation)
            account.allocation, account.hold_until = allocation, _NEVER
            account.lease.end()
        self._limits, self._accounts = limits, accounts
        heard, known = self._heard, self._heard + self._silent
        self._share.configure(limits, max(self._nodes, known))
        self.shared_limits = limits
        if self._silent:
            total, available = (max(1, rate * heard // known) for rate in (limits.total, limits.available))
            self.shared_limits = replace(limits, total=total, available=available)

    def count_nodes(self, nodes: int) -> None:
        if nodes != self._nodes:
            self._nodes = nodes
            self.configure(self._limits)

    def keep_shares(self, heard: int, silent: int) -> None:
        if heard != self._heard or silent != self._silent:
            self._heard, self._silent = heard, silent
            self.configure(self._limits)

    def ordinary(self, user: str, now: float) -> Decision | asyncio.Future[Decision]:
        now, account = self._clock(), self._accounts[user]
        if not self._joined:
            return self._decide_alone(account, now)
        if now < account.hold_until:
            if retry_after := self._refuse_if_held(account, now):
                return Decision(THROTTLED, account.allocation, 0, "", retry_after)
            account.hold_credit -= 1
            self._tell_soon()  # a user who floods can wait for the next batch
        elif (decision := self._spend(account, now)) is not None:
            return decision
        elif not self.is_urgent:
            self.has_news = self.is_urgent = True
            self._wake()
        if not account.waiting:
            account.lease.end()  # so that no later request overtakes this one
            account.waiting_since = now
            self._list(account)
        future: asyncio.Future[Decision] = asyncio.get_running_loop().create_future()
        account.waiting.append(future)
        return future

    def still_refused(self, user: str, now: float) -> int:
        now, account = self._clock(), self._accounts[user]
        if self._joined:
            return self._refuse_if_held(account, now) if now < account.hold_until else 0
        if retry_after := self._share.admission.still_refused(user, now):
            account.refused += 1
            self._list(account)
        return retry_after

    def priority(self, user: str, now: float) -> Decision:
        self._priority += 1
        self._count_unreported()
        return self._standing(self._accounts[user], self._share.admission.priority(user, self._clock()))

    def exempt(self, user: str, now: float) -> Decision:
        return self._standing(self._accounts[user], self._share.admission.exempt(user, self._clock()))

    def _standing(self, account: Account, local: Decision) -> Decision:
        warning = self._pool.crowded if self._joined else local.warning
        return Decision(
            local.outcome, account.allocation, max(0, local.remaining - account.leased), warning, 0
        )

    def _refuse_if_held(self, account: Account, now: float) -> int:
        if account.hold_credit + account.hold_refill * (now - account.hold_since) >= 1:
            return 0
        account.refused += 1
        if not account.is_listed:
            self._list(account)
        if now > account.hold_renew_at and not self.has_news:
            self._tell_soon()
        return account.backlog.book(now, account.rate, self._limits.max_retry_after_seconds)

    def _spend(self, account: Account, now: float) -> Decision | None:
        decision = account.lease.spend(now, account.allocation, self._pool)
        if decision is not None:
            if not account.leased:
                account.first_at = min(account.first_at, now)
                self._list(account)
            account.leased += 1
            account.taken += 1
            if decision.outcome == ALLOCATION:
                account.own += 1
            self._count_unreported()
        return decision

    def _count_unreported(self) -> None:
        self._unreported += 1
        if self._unreported >= self._pool.report_after:
            self._tell_soon()

    def _decide_alone(self, account: Account, now: float) -> Decision:
        if account.user not in self._accounts:  # a reload came while it waited
            return Decision(THROTTLED, 0, 0, "", 1)
        decision = self._share.ordinary(account.user, now)
        if decision.outcome == THROTTLED:
            account.refused += 1
        else:
            account.taken += 1
        self._list(account)
        self._tell_soon()
        return decision

    def _list(self, account: Account) -> None:
        if not account.is_listed:
            account.is_listed = True
            self._listed.append(account)

    def _tell_soon(self) -> None:
        if not self.has_news:
            self.has_news = True
            self._wake()

    def take_batch(self) -> Batch:
        """All that Redis has not been told."""
        now = self._clock()
        batch = Batch(now, self._priority)
        batch.accounts, self._listed = self._listed, []
        self._priority = self._unreported = 0
        self.has_news = self.is_urgent = False
        for account in batch.accounts:
            waiting, taken = account.waiting, account.taken
            waited = max(0.0, now - min(account.first_at, account.waiting_since))
            counts = (len(waiting), account.refused + taken, taken, account.own)
            batch.asks.append(Ask(account.user, account.allocation, *counts, waited))
            batch.waiting.append(waiting)
            batch.waited = max(batch.waited, now - account.waiting_since)
            self._tell_share(account, 0, now)
            account.is_listed, account.waiting = False, []
            account.first_at = account.waiting_since = _NOT_YET
            account.refused = account.taken = account.own = 0
        return batch

    def _tell_share(self, account: Account, granted: int, now: float) -> None:
        if account.leased or granted:
            self._share.admission.count_passed(account.user, account.leased + granted, now)
            account.leased = 0

    def deliver(self, batch: Batch, grants: list[Grant], load: Load, crowded: str) -> None:
        now, pool = self._clock(), self._pool
        passed = sum(ask.taken + len(grant.passed) for ask, grant in zip(batch.asks, grants, strict=True))
        unreported = sum(account.taken for account in self._listed)
        pool.renew(batch.began, self.shared_limits, load, passed, unreported)
        pool.crowded = crowded
        for account, ask, futures, grant in zip(
            batch.accounts, batch.asks, batch.waiting, grants, strict=True
        ):
            account.rate = grant.rate / self._nodes
            if grant.hold_seconds:
                account.hold_since, account.hold_until = batch.began, batch.began + grant.hold_seconds
                account.hold_renew_at = batch.began + grant.hold_seconds / 2
                account.hold_credit, account.hold_refill = grant.credit - len(account.waiting), grant.refill
            passed = ask.taken + len(grant.passed)
            account.lease.renew(batch.began, account.allocation, grant, passed, account.taken)
            if futures:
                self._answer(account, futures, grant.passed, now)
            if account.waiting:
                self._answer_from_lease(account, now)
        self.is_urgent = self.is_urgent and any(account.waiting for account in self._listed)

    def _answer(
        self, account: Account, futures: list[asyncio.Future[Decision]], passed: list[Decision], now: float
    ) -> None:
        self._tell_share(account, len(passed), now)
        for index, future in enumerate(futures):
            if future.done():
                continue
            if index < len(passed):
                future.set_result(passed[index])
            else:
                retry_after = account.backlog.book(now, account.rate, self._limits.max_retry_after_seconds)
                future.set_result(Decision(THROTTLED, account.allocation, 0, "", retry_after))

    def _answer_from_lease(self, account: Account, now: float) -> None:
        """Those that came while the call was out need not wait for another."""
        answered = 0
        for future in account.waiting:
            if not future.done():
                if now < account.hold_until or (decision := self._spend(account, now)) is None:
                    account.lease.end()
                    break
                future.set_result(decision)
            answered += 1
        del account.waiting[:answered]
        account.first_at = min(account.first_at, account.waiting_since)
        if not account.waiting:
            account.waiting_since = _NOT_YET

    def discount(self, batch: Batch, grants: list[Grant]) -> None:
        """A late answer means that Redis has counted for itself what the node then decided alone."""
        for account, ask, grant in zip(batch.accounts, batch.asks, grants, strict=True):
            settled = max(0, account.refused + account.taken - ask.waiting)
            account.taken = max(0, account.taken - len(grant.passed))
            account.refused, account.own = settled - account.taken, min(account.own, account.taken)

    def join(self) -> None:
        self._joined = True
        self._share.put_down()

    def leave(self, batch: Batch) -> None:
        """Decides alone from now on, starting with every request that waits."""
        now, self._joined, self.is_urgent = self._clock(), False, False
        self._pool.end()
        waiting = list(zip(batch.accounts, batch.waiting, strict=True))
        for account in self._listed:
            self._tell_share(account, 0, now)
            waiting.append((account, account.waiting))
            account.waiting, account.waiting_since = [], _NOT_YET
        refused = {user for user, account in self._accounts.items() if now < account.hold_until + 1}
        self._share.take_up(now, refused)
        for account, futures in waiting:
            for future in futures:
                if not future.done():
                    future.set_result(self._decide_alone(account, now))
