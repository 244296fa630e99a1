"""A guess at the DSP, given where its knee is, and the arithmetic of weighing guesses against a reading."""

from math import exp, pi, sqrt
from typing import Final

LEAST_ERROR_SECONDS: Final = 0.02  # of any reading, for what the model leaves out
_HOPELESS: Final = 40.0  # squared standard errors, past which the odds are too small to work out
_TINY: Final = 1e-200  # so that odds can always be divided by


class Guess:
    """`shift` is how far normal latency is out, and `log_rate` is the logarithm of the DSP's capacity."""

    def __init__(self, odds: float, shift: float, doubt: float, log_rate: float, rate_doubt: float) -> None:
        self.odds, self.shift, self.shift_variance = odds, shift, doubt
        self.log_rate, self.rate_variance = log_rate, rate_doubt
        # Only for what a reading says, whose odds multiply those of a guess:
        self.hidden = 0.0  # requests in the queue whose wait is still part of `shift`
        self.least_shift = 0.0  # since no DSP answers in no time


class Blend:
    """Several guesses as one, with their odds added up and the same means and variances."""

    def __init__(self) -> None:
        self.odds = _TINY
        self._shifts = self._shift_squares = self._rates = self._rate_squares = 0.0

    def add(self, guess: Guess, share: float = 1.0) -> None:
        self._add(share * guess.odds, guess.shift, guess.shift_variance, guess.log_rate, guess.rate_variance)

    def weigh(self, guess: Guess, seen: Guess) -> None:
        """Adds what becomes of a guess once `seen` is known. This is the step of a Kalman filter."""
        rate_error, rate_variance = seen.log_rate - guess.log_rate, seen.rate_variance + guess.rate_variance
        rate_gain = guess.rate_variance / rate_variance
        log_rate = guess.log_rate + rate_gain * rate_error
        shift_error = seen.shift - guess.shift - seen.hidden * exp(-log_rate)
        shift_variance = seen.shift_variance + guess.shift_variance
        misfit = shift_error * shift_error / shift_variance + rate_error * rate_error / rate_variance
        if misfit > _HOPELESS:
            return
        shift_gain = guess.shift_variance / shift_variance
        shift, doubt = guess.shift + shift_gain * shift_error, shift_gain * seen.shift_variance
        if (short := seen.least_shift - shift) > 0:
            misfit += short * short / (doubt + LEAST_ERROR_SECONDS * LEAST_ERROR_SECONDS)
        odds = guess.odds * seen.odds * exp(-misfit / 2) / (2 * pi * sqrt(shift_variance * rate_variance))
        self._add(odds, shift, doubt, log_rate, rate_gain * seen.rate_variance)

    def _add(self, odds: float, shift: float, shift_variance: float, rate: float, variance: float) -> None:
        self.odds += odds
        self._shifts += odds * shift
        self._shift_squares += odds * (shift_variance + shift * shift)
        self._rates += odds * rate
        self._rate_squares += odds * (variance + rate * rate)

    def guess(self) -> Guess:
        odds, shift, rate = self.odds, self._shifts / self.odds, self._rates / self.odds
        shift_variance = max(0.0, self._shift_squares / odds - shift * shift)
        return Guess(odds, shift, shift_variance, rate, max(0.0, self._rate_squares / odds - rate * rate))
