"""Who may borrow the last places at a weak DSP: those who have had less than their share of what was lent."""

from collections import deque
from math import inf, sqrt
from typing import Final

from gateway.turns._queueing.shares import Shares
from gateway.turns._ticket import Room

_COUNTED_SECONDS: Final = 1.0  # over which the rate of lending is taken: as long as demand is
_SAVED_SECONDS: Final = 0.25  # of its share, that a borrower may take at once
_MOST_KEPT: Final = 0.25  # of the places, for those within their shares


class Lending:
    def __init__(self) -> None:
        self.shares = Shares(_SAVED_SECONDS, least_rate=0.0)
        self._lent: deque[float] = deque()

    def claim(self, user: str, now: float) -> bool:
        """Whether one more is within this user's share. If it is not then lent, give it back to `shares`."""
        lent = self._lent
        while lent and lent[0] <= now - _COUNTED_SECONDS:
            lent.popleft()
        self.shares.rate = len(lent) / _COUNTED_SECONDS
        return self.shares.take(user, now)

    def stops_at(self, room: Room, user: str, in_share: bool) -> float:
        """The number in flight at which this user is lent no more."""
        if room.window == inf:
            return inf
        last_places = min(
            (room.window - room.lending) / 2, _MOST_KEPT * room.lending, 1 + sqrt(room.lending) / 2
        )
        if not in_share:
            return room.lending - last_places
        # A modest user asks too seldom to win the last place from a flood.
        return (room.lending + room.window) / 2 if self.shares.is_modest(user) else room.lending

    def lent(self, now: float) -> None:
        self._lent.append(now)
