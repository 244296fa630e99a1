"""Which of the client's requests fail.

A client that paces itself well might never be refused, and then nothing would show what it does when it is.
So each failure comes once early, to test a short run too, and after that by chance.
"""

import itertools
from collections.abc import Mapping
from typing import Final

from gateway.admission.terms import ALLOCATION_EXCEEDED
from loadtests._failures import TWICE, UNREACHABLE, Chances

# No fixed wait that a client might guess is right for all of these.
_RETRY_AFTER_SECONDS: Final = (3, 1, 2, 1, 5)


class _Schedule:
    """The first of `shares` goes to the first request of each SRV, and each other to the next that comes."""

    def __init__(self, shares: Mapping[str, float], seed: int) -> None:
        self._for_new_srv, *self._to_come = shares
        self.unmet = set(self._to_come)
        self._chances, self._srvs = Chances(shares, seed), set[str]()

    def failure(self, srv: str) -> str:
        if srv not in self._srvs:
            self._srvs.add(srv)
            return self._for_new_srv
        return self._to_come.pop(0) if self._to_come else self._chances.draw()

    def note(self, failure: str, *, happened: bool) -> None:
        """The gateway may refuse a request before the DSP can fail it."""
        if happened:
            self.unmet.discard(failure)
        elif failure in self.unmet and failure not in self._to_come:
            self._to_come.append(failure)


class Staging:
    def __init__(self, seed: int) -> None:
        self.requests = _Schedule({ALLOCATION_EXCEEDED: 0.1, "drop": 0.02, "dsp-503": 0.02}, seed)
        self.meters = _Schedule({TWICE: 0.1, UNREACHABLE: 0.02}, seed)
        self.retry_afters = itertools.cycle(_RETRY_AFTER_SECONDS)
