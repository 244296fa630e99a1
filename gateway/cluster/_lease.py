"""What a node may pass without asking Redis first. No I/O, and the time is passed in.

Each answer from Redis says how much of a user's allocation, and of capacity, went unused in the last second.
A node takes the same part of that as it had of the traffic, so the parts add up to about the whole.

Redis reserves nothing for a lease. It refuses a user only for requests that have really passed, so a lease
that lies unspent here cannot cost anyone a guarantee elsewhere. The price is that the two can both be spent.
`LeaseBudget` bounds that for the whole cluster, well inside what promise 4 allows as a flood starts.
"""

import math
from collections import deque
from typing import Final

from gateway.admission.terms import ALLOCATION, BORROWED, NEAR_ALLOCATION, OVER_ALLOCATION, Decision, Limits
from gateway.cluster._wire import Load
from gateway.cluster.authority import Grant

_NEVER: Final = -1e18
_POOL_SECONDS: Final = 0.35
_POOL_SHARE: Final = 0.1  # of what the node passed in the last second
# Redis lends what it takes to be free, so a node reports once it has passed this share of capacity.
_UNREPORTED_SHARE: Final = 0.0025
# Long enough for a small user whose requests are spread over very many nodes to find it still there.
_LEASE_SECONDS: Final = 3.0
_LEASE_SHARE: Final = 0.3  # of what the user passed here in a second
_LEASE_REQUESTS: Final = 2  # on top of that
_FADING_SECONDS: Final = 0.1


class LeaseBudget:
    """The bound on all of one node's leases together."""

    def __init__(self) -> None:
        self.until = _NEVER
        self.size = 0
        self.spent = 0  # and not yet counted by Redis
        self.spare = 0  # how many more may pass only because there is no overload
        self.report_after = 1
        self.warn_at = 1.0
        self.crowded = ""
        self._passes: deque[tuple[float, int]] = deque()
        self._passed = 0

    def renew(self, now: float, limits: Limits, load: Load, passed: int, unreported: int) -> None:
        """`passed` is how many passed here in the batch that Redis has answered."""
        self._passes.append((now, passed))
        self._passed += passed
        while self._passes[0][0] <= now - 1:
            self._passed -= self._passes.popleft()[1]
        leasing = load.leasing and limits.borrowing and not limits.recovering
        self.until = now + _POOL_SECONDS if leasing else _NEVER
        self.size, self.spent = int(min(self._passed, limits.available) * _POOL_SHARE), unreported
        unused = min(limits.available, limits.total - load.priority) - load.asked
        self.spare = unused * self._passed // max(self._passed, load.passed, 1) - unreported
        most_hidden = int(limits.available * _UNREPORTED_SHARE)
        self.report_after = max(1, min(most_hidden, self.size * 2 // 3) if self.size else most_hidden)
        self.warn_at = limits.warn_at

    def end(self) -> None:
        self.until = _NEVER


class Lease:
    """One user's, at one node."""

    def __init__(self) -> None:
        self._since = _NEVER
        self._rate = 0.0  # of the user's passes here, fading over about a second
        self._size = 0
        self._guaranteed = 0  # of the size, how many are inside the allocation for sure
        self._spent = 0
        # The user's passes in the second before the lease.
        self._here = 0.0
        self._elsewhere = 0.0
        self._surely = 0.0
        self._own = 0.0  # how many more may be called `allocation` while the user is over it

    def renew(self, now: float, allocation: int, grant: Grant, passed: int, unreported: int) -> None:
        self._rate = self._rate * math.exp(self._since - now) + passed
        self._since, self._spent, self._surely = now, unreported, grant.surely_delivered
        self._here = min(self._rate, grant.delivered)
        self._elsewhere = grant.delivered - self._here
        part = self._here / max(grant.delivered, 1.0)
        self._size = int(self._rate * _LEASE_SHARE) + _LEASE_REQUESTS
        self._guaranteed = math.ceil(part * (allocation - grant.delivered)) if grant.asked < allocation else 0
        self._own = self._own % 1 + max(0.0, part * (allocation - grant.own) - unreported)

    def end(self) -> None:
        self._size = 0

    def spend(self, now: float, allocation: int, pool: LeaseBudget) -> Decision | None:
        """None if Redis must decide."""
        age, count = now - self._since, self._spent + 1
        if count > self._size or age >= _LEASE_SECONDS or pool.spent >= pool.size or now >= pool.until:
            return None
        here = self._here if age < 1 else 0.0
        is_over = False
        if count > self._guaranteed:
            if pool.spare <= 0:
                return None
            # It may pass, but which class is it? Suppose that the user has since sent nothing elsewhere.
            fading = 1 - age if age < 1 else 0.0
            is_over = self._surely * fading > allocation
            if not is_over and (self._surely - here) * fading + here + count > allocation:
                return None
            pool.spare -= 1
        self._spent = count
        pool.spent += 1
        if is_over:
            if self._own < 1:
                return Decision(BORROWED, allocation, 0, OVER_ALLOCATION, 0)
            self._own -= 1
            return Decision(ALLOCATION, allocation, 0, OVER_ALLOCATION, 0)
        # Steady traffic leaves the last second as fast as it enters. A burst does not, hence the limit.
        had = int(self._elsewhere + here * (1 - min(age, _FADING_SECONDS)) + 0.5) + count
        warning = NEAR_ALLOCATION if had > allocation * pool.warn_at else pool.crowded
        return Decision(ALLOCATION, allocation, allocation - had if had < allocation else 0, warning, 0)
