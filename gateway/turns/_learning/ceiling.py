"""The number in flight at which a DSP with a bounded queue begins to shed.

It falls at once to where a request was shed. It then rises, slowly at first, in case the DSP has recovered.
"""

from math import inf
from typing import Final

_MARGIN_SECONDS: Final = 0.12  # of the DSP's time, left for chance and for priority requests
_FEWEST_SPARE: Final = 2.5
_RISE: Final = 0.0005  # seconds of the DSP's time, times the square of the seconds since it last shed
_OUTGROWN: Final = 1.2  # once the DSP holds this much more with no queue, it has recovered
_LOWEST: Final = 0.9  # of what the DSP holds with no queue. Failures below that have some other cause


class Ceiling:
    def __init__(self) -> None:
        self._level = inf
        self._shed_at = -inf
        self._lowest_shed = inf  # since the last review

    def shed(self, in_flight: float) -> None:
        self._lowest_shed = min(self._lowest_shed, in_flight)

    def forget(self) -> None:
        self._level = self._lowest_shed = inf

    def review(self, now: float, rate: float, busy: float) -> tuple[float, float]:
        """The highest window that keeps clear of it, and the highest level of lending."""
        if busy > _OUTGROWN * self._level:
            self._level = inf
        level = self._level
        if level < inf:
            level += rate * _RISE * (now - self._shed_at) * (now - self._shed_at)
        if self._lowest_shed < inf:
            level = self._level = min(level, self._lowest_shed)
            self._shed_at, self._lowest_shed = now, inf
        margin = max(_FEWEST_SPARE, rate * _MARGIN_SECONDS)
        lending = max(level - margin, _LOWEST * busy + 1)
        return lending + margin / 2, lending
