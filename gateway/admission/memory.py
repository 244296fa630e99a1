"""Admission for one gateway.

An ordinary request passes by the first of three rules that holds:

1. Guarantee. Fewer than the user's allocation have passed in the last second.
2. No overload. All ordinary demand in the last second fits what priority traffic leaves available.
3. Fair share. The user's token bucket has a token, and the last second has room.

The bucket fills at the user's allocation plus its weighted max-min share of the spare, and is one second
deep, so a user who sends in bursts gets the same share as one who sends evenly. Rule 1 spends tokens too,
on credit if need be, so the guarantee is part of the share and not on top of it. Buckets alone would pass
twice capacity as a flood starts: hence the test for room. A user who meets a full second loses its saved
tokens, so that whoever sends hardest cannot take all the room as it comes free.

"The last second" is exact: a queue of times, each cut off at the length past which more would change no
decision. Memory therefore follows capacity, not the flood. A refusal also works out how long it is sure to
stand, so that most of a flood is only counted.
"""

from typing import Final

from gateway.admission._times import Times
from gateway.admission.backlog import Backlog
from gateway.admission.spare import SLOTS_PER_SECOND, Demand
from gateway.admission.terms import (
    ALLOCATION,
    BORROWED,
    EXEMPT,
    PRIORITY,
    THROTTLED,
    Decision,
    Limits,
)

# A shade under one second, so that rounding cannot put requests a second apart in the same window.
WINDOW_SECONDS: Final = 1 - 1e-6
# Borrowing stops a little short of total capacity, for guaranteed requests that arrive unevenly:
# by a few requests and a share of capacity, but never by so much that capacity is wasted.
HEADROOM_REQUESTS: Final = 3
HEADROOM: Final = 0.01
MOST_HEADROOM: Final = 0.035
# Shares add up to a little less than the room, so that buckets decide who passes and not a race for room.
SHARED_OUT: Final = 0.995
KEPT_WHEN_FULL_SECONDS: Final = 0.1

_ROUNDING_SECONDS: Final = 1e-7
_NEVER: Final = float("-inf")
_NO_LIMIT: Final = 1 << 60
_new: Final = tuple.__new__  # a third of the cost of calling a named tuple's class


class _Account:
    __slots__ = (
        "allocation",
        "backlog",
        "filled_at",
        "own",
        "passed",
        "rate",
        "refused_at",
        "refused_until",
        "tokens",
    )

    def __init__(self, allocation: int) -> None:
        self.allocation = allocation
        self.passed = Times(allocation)
        self.own = Times(allocation)  # those passed as `allocation`
        self.tokens = self.rate = 0.0
        self.filled_at = self.refused_at = self.refused_until = _NEVER
        self.backlog = Backlog()

    def resize(self, allocation: int) -> None:
        self.allocation = allocation
        self.passed.keep_at_most(allocation)
        self.own.keep_at_most(allocation)


class Admission:
    def __init__(self, limits: Limits) -> None:
        self._accounts: dict[str, _Account] = {}
        self._demand = Demand()
        self._asked = Times(0)
        self._passed = Times(_NO_LIMIT)
        self._priority = Times(0)
        self._slot = 0
        self._level = 0.0
        self.configure(limits)

    def configure(self, limits: Limits) -> None:
        self.limits = limits
        accounts = {}
        for user, allocation in limits.allocations.items():
            account = accounts[user] = self._accounts.get(user) or _Account(allocation)
            if account.allocation != allocation:
                account.resize(allocation)
            account.refused_until = _NEVER
        self._accounts = accounts
        self._demand.configure(limits.allocations)
        self._asked.keep_at_most(limits.available + 1)
        self._priority.keep_at_most(limits.total)
        self._reshare_at = _NEVER

    def still_refused(self, user: str, now: float) -> int:
        account = self._accounts[user]
        if now >= account.refused_until or now >= self._reshare_at:
            return 0
        self._demand.open_slot[user] += 1
        self._asked.add(now)
        account.refused_at = now
        return account.backlog.book(now, account.rate, self.limits.max_retry_after_seconds)

    def ordinary(self, user: str, now: float) -> Decision:
        limits, account = self.limits, self._accounts[user]
        allocation, passed = account.allocation, account.passed
        if now < account.refused_until and (retry_after := self.still_refused(user, now)):
            return _new(Decision, (THROTTLED, allocation, 0, "", retry_after))
        since = now - WINDOW_SECONDS
        self._forget(since, passed)
        if now >= self._reshare_at:
            self._reshare(now)
        self._demand.open_slot[user] += 1
        self._asked.add(now)

        if account.refused_at > account.filled_at:  # what those standing refusals did to the bucket
            deepest = 1 + account.rate * (KEPT_WHEN_FULL_SECONDS if limits.borrowing else 1)
            filled = account.tokens + account.rate * (account.refused_at - account.filled_at)
            account.tokens, account.filled_at = min(filled, deepest), account.refused_at
        rate = allocation * (1 + self._level)
        if rate > limits.available:
            rate = float(limits.available)
        tokens = account.tokens + rate * (now - account.filled_at)
        if tokens > rate + 1:
            tokens = rate + 1
        account.filled_at, account.rate = now, rate

        priority = self._priority.count
        left = limits.total - priority
        guaranteed = passed.count < allocation
        if guaranteed and (not limits.recovering or self._passed.count < left):
            passes = True
            if tokens > 1 - allocation:
                tokens -= 1
        elif not limits.borrowing:
            passes = False
        elif self._asked.count <= limits.available and self._asked.count <= left:
            passes = True
            if tokens >= 1:
                tokens -= 1
        elif tokens < 1:
            passes = False
        elif passes := self._passed.count < self._room(modest=self._demand.of(user) < rate):
            tokens -= 1
        else:
            tokens = min(tokens, 1 + rate * KEPT_WHEN_FULL_SECONDS)
        account.tokens = tokens

        if not passes:
            if not guaranteed:
                account.refused_until = self._soonest_change(account, now)
            retry_after = account.backlog.book(now, rate, limits.max_retry_after_seconds)
            return _new(Decision, (THROTTLED, allocation, 0, "", retry_after))
        passed.add(now)
        self._passed.add(now)
        had = passed.count if guaranteed else allocation + 1
        warning = limits.user_warning(had, allocation) or limits.capacity_warning(self._asked.count, priority)
        own = account.own
        if own.count < allocation or own.oldest <= since:
            own.add(now)
            return _new(Decision, (ALLOCATION, allocation, allocation - passed.count, warning, 0))
        return _new(Decision, (BORROWED, allocation, 0, warning, 0))

    def priority(self, user: str, now: float) -> Decision:
        self._priority.add(now)
        return self._standing(PRIORITY, user, now)

    def exempt(self, user: str, now: float) -> Decision:
        return self._standing(EXEMPT, user, now)

    def count_passed(self, user: str, count: int, now: float) -> None:
        """Notes requests that a cluster let through, so that carrying on without it starts from the truth."""
        if account := self._accounts.get(user):
            self._forget(now - WINDOW_SECONDS, account.passed)
            for times in (account.passed, self._asked, self._passed):
                for _ in range(count):
                    times.add(now)

    def _standing(self, outcome: str, user: str, now: float) -> Decision:
        account = self._accounts[user]
        self._forget(now - WINDOW_SECONDS, account.passed)
        remaining = account.allocation - account.passed.count
        warning = self.limits.capacity_warning(self._asked.count, self._priority.count)
        return _new(Decision, (outcome, account.allocation, remaining, warning, 0))

    def _soonest_change(self, account: _Account, now: float) -> float:
        """Before then, no rule can pass a request of this user's."""
        guarantee_returns = account.passed.oldest + WINDOW_SECONDS
        if not self.limits.borrowing:
            return guarantee_returns - _ROUNDING_SECONDS
        asked, priority = self._asked, self._priority
        priority_eases = priority.oldest + WINDOW_SECONDS if priority.count else self._reshare_at
        overload_ends = asked.oldest + WINDOW_SECONDS
        if asked.count <= self.limits.available:
            overload_ends = min(overload_ends, priority_eases)
        if account.tokens < 1:
            may_borrow = now + (1 - account.tokens) / account.rate
        else:
            may_borrow = min(self._passed.oldest + WINDOW_SECONDS, priority_eases)
        return min(guarantee_returns, overload_ends, may_borrow, self._reshare_at) - _ROUNDING_SECONDS

    def _forget(self, since: float, of_user: Times) -> None:
        of_user.forget(since)
        self._asked.forget(since)
        self._passed.forget(since)
        self._priority.forget(since)

    def _room(self, *, modest: bool = False) -> int:
        """How many ordinary requests a second may hold before borrowing stops.

        A modest borrower, who asks for less than its share, has half the headroom too. It sends too
        seldom to win the last places from a flooder.
        """
        left = self.limits.total - self._priority.count
        headroom = int(min(HEADROOM_REQUESTS + left * HEADROOM, left * MOST_HEADROOM))
        return min(self.limits.available, left - headroom) + ((headroom + 1) // 2 if modest else 0)

    def _reshare(self, now: float) -> None:
        slot = int(now * SLOTS_PER_SECOND)
        self._demand.advance(slot - self._slot)
        self._slot, self._reshare_at = slot, (slot + 1) / SLOTS_PER_SECOND
        self._level = self._demand.level(self._room() * SHARED_OUT) if self.limits.borrowing else 0.0
