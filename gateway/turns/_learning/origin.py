"""The ways in which a DSP changes, and what each would do to its knee, its capacity and its normal latency.

Each method says how likely the change is to put the knee at `level`, and what the DSP would then be like. The
odds are a density over the knee's logarithm.
"""

from math import exp, log, pi, sqrt
from typing import Final

from gateway.turns._learning.guess import Guess, Seen

_LEAST_SHARE: Final = 0.12  # of the mean latency, that the quickest tenth take
_USUAL_SPEED_CHANGE: Final = 0.25
_USUAL_MOVE_SECONDS: Final = 0.3
_USUAL_MISTAKE: Final = 0.1  # as a share of the knee
_LOST_WORKERS: Final = 0.1  # the share of changes in capacity that leave latency as it was
_WORK: Final = 0.9  # in the quickest requests, at a guess, for each second by which the mean is slower


def _bell(error: float, width: float) -> float:
    return exp(-error * error / (2 * width * width)) / (width * sqrt(2 * pi))


def _wide_bell(error: float, width: float) -> float:
    """Cauchy's, which makes no error too unlikely to be found."""
    return width / (pi * (width * width + error * error))


class Origin:
    """The DSP before the change. `blur` is how far the knee may be out, as a share of itself."""

    def __init__(self, knee: float, blur: float, guess: Guess, normal_seconds: float, scatter: float) -> None:
        self.guess = guess
        self._knee, self._blur, self._rate = max(1.0, knee), blur, exp(guess.log_rate)
        self._mean_seconds = self._knee / self._rate
        # Shares of the mean latency. What the quickest are spared is work. The rest is work or distance.
        least = min(_LEAST_SHARE * self._mean_seconds, 0.4 * scatter)
        self._quickest = min(1.0, max(normal_seconds, least) / self._mean_seconds)
        self._distance = max(0.0, self._quickest - _WORK * (1 - self._quickest))
        self.normal_seconds = self._quickest * self._mean_seconds

    def at_other_speed(self, odds: float, level: float, seen: Seen) -> Guess:
        """Slower work takes longer, so the knee stays. Only the part that is distance falls with the rate."""
        was, quickest, moved = self.guess, self._quickest, log(level / self._knee)
        change = seen.log_rate - was.log_rate
        variance = _USUAL_SPEED_CHANGE * _USUAL_SPEED_CHANGE + change * change / 2
        change *= variance / (variance + seen.rate_variance + was.rate_variance)
        speed, unsure = exp(max(-2.5, change)), min(variance, seen.rate_variance) * quickest * quickest
        blur = sqrt(self._blur * self._blur + unsure / 10)
        by_workers = _bell(moved - change, blur + abs(change) / 5)
        odds *= (1 - _LOST_WORKERS) * self._by_work(moved, speed, blur) + _LOST_WORKERS * by_workers
        most = self.normal_seconds * (1 / speed - 1)
        shift = self._mean_seconds * (level / self._knee - 1 + quickest) / speed - self.normal_seconds
        return Guess(
            odds,
            was.shift + max(min(0.0, most), min(max(0.0, most), shift)),
            was.shift_variance + most * most / 40 + unsure * self._mean_seconds * self._mean_seconds / 4,
            was.log_rate,
            was.rate_variance + variance,
        )

    def _by_work(self, moved: float, speed: float, blur: float) -> float:
        """The work may be any part of the quickest requests' time, but is usually near the guess at it."""
        usual = 1 - self._distance * (1 - speed)
        wide = abs(log(1 - self._quickest * (1 - speed))) / 2
        narrow = min(wide, 0.7 * (1 - self._quickest) * abs(1 - speed) / usual)
        odds = 0.8 * _bell(moved - log(usual), blur + narrow) + 0.2 * _bell(moved - log(usual), blur + wide)
        is_contrary = (moved if speed < 1 else -moved) > 2 * blur
        return odds / 10 if is_contrary else odds

    def at_other_distance(self, odds: float, level: float) -> Guess:
        was, seconds = self.guess, (level - self._knee) / self._rate
        return Guess(
            odds * _wide_bell(seconds, _USUAL_MOVE_SECONDS) * level / self._rate,
            was.shift + seconds,
            was.shift_variance + 0.0004 + seconds * seconds / 25,
            was.log_rate,
            was.rate_variance,
        )

    def misjudged(self, odds: float, level: float, in_flight: float) -> Guess:
        """A DSP that would have looked just the same with this number in flight."""
        was, knee = self.guess, self._knee
        return Guess(
            odds * _wide_bell(log(level / knee), _USUAL_MISTAKE + self._blur),
            was.shift + (min(level, in_flight) - min(knee, in_flight)) / self._rate,
            was.shift_variance,
            was.log_rate + log(max(level, in_flight) / max(knee, in_flight)),
            was.rate_variance,
        )
