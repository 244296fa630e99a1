"""A token bucket that holds requests to the Room's pace."""

from math import inf
from typing import Final

from gateway.turns._ticket import Room

_FEWEST_TOKENS: Final = 3  # so that requests which come together at a low pace are not lost
_DEPTH_SECONDS: Final = 0.03  # a little over a tick, and too short to make a burst


class PaceBucket:
    def __init__(self) -> None:
        self._tokens = 0.0
        self._filled_at = -inf

    def fullness(self, room: Room, now: float) -> float:
        """From 0 to 1."""
        depth = _FEWEST_TOKENS + _DEPTH_SECONDS * room.pace
        self._tokens = min(depth, self._tokens + room.pace * (now - self._filled_at))
        self._filled_at = now
        return self._tokens / depth

    def is_empty(self, room: Room, now: float) -> bool:
        self.fullness(room, now)
        return self._tokens < 1

    def spend(self) -> None:
        """The first turn never waits for a token, so the debt is bounded."""
        self._tokens = max(-1.0, self._tokens - 1)
