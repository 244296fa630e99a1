"""Retry-After: a place in a queue that the gateway does not have to hold."""

from typing import Final

_GOLDEN: Final = 0.6180339887498949
# Those who return meet the user's new requests, so they are booked below the full rate.
_BOOKED_SHARE: Final = 0.9


class Backlog:
    """One user's refused requests, each booked the next free turn at the user's present rate."""

    __slots__ = ("_clear_at", "_spread")

    def __init__(self) -> None:
        self._clear_at = float("-inf")
        self._spread = 0.0

    def book(self, now: float, rate: float, longest: int) -> int:
        """Whole seconds until this request's turn, from 1 to `longest`."""
        wait = self._clear_at - now
        if wait < longest:
            if wait < 0:
                wait = 0.0
            self._clear_at = now + wait + 1 / (rate * _BOOKED_SHARE)
            return int(wait) + 1
        # Every turn is taken. Scatter the rest over the later half, or they would all return together.
        self._spread = (self._spread + _GOLDEN) % 1
        return longest - int(self._spread * longest / 2)
