"""The number in flight at which a DSP with a bounded queue begins to shed."""

from math import inf
from typing import Final

_MARGIN_SECONDS: Final = 0.12  # of the DSP's time, left for chance and for priority requests
_FEWEST_SPARE: Final = 2.5  # requests, likewise
_RISE: Final = 0.0005  # seconds of the DSP's time, times the square of the seconds since it last shed
_OUTGROWN: Final = 1.2  # once its knee seems this much higher, it has recovered
_QUIET_SECONDS: Final = 4.0  # if it has shed nothing for so long
_LOWEST: Final = 0.9  # of what the DSP holds with no queue. Failures below that have some other cause


class Ceiling:
    """It falls at once to where a request was shed, and rises, slowly at first, in case that has passed."""

    def __init__(self) -> None:
        self.lowest_shed, self._level, self._shed_at = inf, inf, 0.0  # the first is since the last review

    def review(self, now: float, rate: float, knee: float, busy: float) -> tuple[float, float]:
        """The highest window and lending that keep clear of it. `busy` is the most held with no queue."""
        if knee > _OUTGROWN * self._level and now > self._shed_at + _QUIET_SECONDS:
            self._level = inf
        level = self._level + rate * _RISE * (now - self._shed_at) * (now - self._shed_at)
        if self.lowest_shed < inf:
            level = self._level = min(level, self.lowest_shed)
            self._shed_at, self.lowest_shed = now, inf
        margin = max(_FEWEST_SPARE, rate * _MARGIN_SECONDS)
        lowest = min(_LOWEST * knee + 1, max(_LOWEST * busy, busy - _FEWEST_SPARE))
        lending = max(level - margin, lowest)
        return max(lending + 1, min(lending + margin / 2, level - _FEWEST_SPARE)), lending
