"""The ways in which a DSP changes, and what each would do to its knee, its capacity and its normal latency.

Each method says how likely the change is to put the knee at `level`, and what the DSP would then be like. The
odds are a density over the knee's logarithm.
"""

from math import exp, log, pi, sqrt
from typing import Final

from gateway.turns._learning.guess import LEAST_ERROR_SECONDS, Guess

_LEAST_SHARE: Final = 0.12  # of the mean latency, that the quickest tenth take
_WORK: Final = 0.9  # in the quickest requests, at a guess, for each second by which the mean is slower
_USUAL_SPEED_CHANGE: Final = 0.25
_SLOWEST: Final = -2.5  # the logarithm of a twelfth: one step does no more
_USUAL_MOVE_SECONDS: Final = 0.3
_USUAL_MISTAKE: Final = 0.1  # as a share of the knee
_RARE: Final = 0.1  # the share of changes that come from losing workers, or move the knee the wrong way
_DOUBT_MOVES_KNEE: Final = 0.1  # of the variance of a change in speed
_ROUGH: Final = 0.2  # of a change, by which its effect may be misjudged, and the chance that its split is


def _bell(error: float, width: float) -> float:
    return exp(-error * error / (2 * width * width)) / (width * sqrt(2 * pi))


def _wide_bell(error: float, width: float) -> float:
    """Cauchy's, which makes no error too unlikely to be found."""
    return width / (pi * (width * width + error * error))


class Origin:
    """The DSP before the change. `blur` is how far the knee may be out, as a share of itself."""

    def __init__(self, knee: float, blur: float, guess: Guess, normal_seconds: float, scatter: float) -> None:
        self.guess, self._knee, self._blur, self._rate = guess, max(1.0, knee), blur, exp(guess.log_rate)
        self._mean_seconds = self._knee / self._rate
        # Shares of the mean latency. What the quickest are spared is work. The rest is work or distance.
        least = min(_LEAST_SHARE * self._mean_seconds, scatter / 2)
        self._quickest = min(1.0, max(normal_seconds, least) / self._mean_seconds)
        self._distance = max(0.0, self._quickest - _WORK * (1 - self._quickest))
        self.normal_seconds = self._quickest * self._mean_seconds

    def at_other_speed(self, odds: float, level: float, seen: Guess) -> Guess:
        """Slower work takes longer, so the knee stays. Only the part that is distance falls with the rate."""
        was, quickest, moved, mean = self.guess, self._quickest, log(level / self._knee), self._mean_seconds
        change = seen.log_rate - was.log_rate
        variance = _USUAL_SPEED_CHANGE * _USUAL_SPEED_CHANGE + change * change / 2
        change *= variance / (variance + seen.rate_variance + was.rate_variance)
        speed, unsure = exp(max(_SLOWEST, change)), min(variance, seen.rate_variance) * quickest * quickest
        blur = sqrt(self._blur * self._blur + _DOUBT_MOVES_KNEE * unsure)
        by_workers = _bell(moved - change, blur + _ROUGH * abs(change))
        odds *= (1 - _RARE) * self._by_work(moved, speed, blur) + _RARE * by_workers
        most = self.normal_seconds * (1 / speed - 1)
        shift = mean * (level / self._knee - 1 + quickest) / speed - self.normal_seconds
        shift = was.shift + max(min(0.0, most), min(max(0.0, most), shift))
        doubt = was.shift_variance + most * most * _ROUGH * _ROUGH + unsure * mean * mean / 2 / 2
        return Guess(odds, shift, doubt, was.log_rate, was.rate_variance + variance)

    def _by_work(self, moved: float, speed: float, blur: float) -> float:
        """The work may be any part of the quickest requests' time, but is usually near the guess at it."""
        usual = 1 - self._distance * (1 - speed)
        wide, error = abs(log(1 - self._quickest * (1 - speed))) / 2, moved - log(usual)
        narrow = min(wide, (1 - _ROUGH) * (1 - self._quickest) * abs(1 - speed) / usual)
        odds = (1 - _ROUGH) * _bell(error, blur + narrow) + _ROUGH * _bell(error, blur + wide)
        return odds * _RARE if (moved if speed < 1 else -moved) > 2 * blur else odds

    def at_other_distance(self, odds: float, level: float) -> Guess:
        was, seconds = self.guess, (level - self._knee) / self._rate
        odds *= _wide_bell(seconds, _USUAL_MOVE_SECONDS) * level / self._rate
        doubt = LEAST_ERROR_SECONDS * LEAST_ERROR_SECONDS + seconds * seconds * _ROUGH * _ROUGH
        return Guess(odds, was.shift + seconds, was.shift_variance + doubt, was.log_rate, was.rate_variance)

    def misjudged(self, odds: float, level: float, in_flight: float) -> Guess:
        """A DSP that would have looked just the same with this number in flight."""
        was, knee = self.guess, self._knee
        odds *= _wide_bell(log(level / knee), _USUAL_MISTAKE + self._blur)
        shift = was.shift + (min(level, in_flight) - min(knee, in_flight)) / self._rate
        rate = was.log_rate + log(max(level, in_flight) / max(knee, in_flight))
        return Guess(odds, shift, was.shift_variance, rate, was.rate_variance)
