"""What a node may pass without Redis. No I/O, and the time is passed in.

Its share is 1/n of everything. The first second is special, because the other nodes may have had all of the
last one, and because most pauses are over by then. Nothing is lent in it, a user who was being refused gets
no more than before, and any other may keep up what it was sending here, within its allocation.
"""

import math
from collections.abc import Container
from dataclasses import replace
from typing import Final

from gateway.admission import Admission, Decision, Limits

_FIRST_SECOND: Final = 1.0


class OwnShare:
    """`admission` is also where the node notes what Redis passed, so that it carries on from the truth."""

    def __init__(self, limits: Limits, nodes: int) -> None:
        self.admission = Admission(limits)
        self._in_use = True
        self._at_first: dict[str, int] = {}
        self._first_until = math.inf
        self.configure(limits, nodes)

    def configure(self, limits: Limits, nodes: int) -> None:
        self._limits, self._nodes = limits, nodes
        if self._in_use:
            limits = replace(
                limits,
                total=max(1, limits.total // nodes),
                available=max(1, limits.available // nodes),
                allocations={
                    user: min(rate, self._at_first.get(user) or math.ceil(rate / nodes))
                    for user, rate in limits.allocations.items()
                },
                borrowing=limits.borrowing and self._first_until == math.inf,
            )
        self.admission.configure(limits)

    def take_up(self, now: float, refused: Container[str]) -> None:
        for user, allocation in self._limits.allocations.items():
            had, share = (
                allocation - self.admission.exempt(user, now).remaining,
                math.ceil(allocation / self._nodes),
            )
            if user in refused:
                self._at_first[user] = max(1, min(had, share))
            elif had:  # with a margin, as no sender is quite even
                self._at_first[user] = max(had + had // 4 + 2, share)
        self._in_use, self._first_until = True, now + _FIRST_SECOND
        self.configure(self._limits, self._nodes)

    def put_down(self) -> None:
        self._in_use, self._at_first, self._first_until = False, {}, math.inf
        self.configure(self._limits, self._nodes)

    def ordinary(self, user: str, now: float) -> Decision:
        if now >= self._first_until:
            self._at_first, self._first_until = {}, math.inf
            self.configure(self._limits, self._nodes)
        return self.admission.ordinary(user, now)._replace(allocation=self._limits.allocations[user])
