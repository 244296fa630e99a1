"""What one reading says of the DSP for each possible knee, and how far it can be trusted."""

from math import exp, log, sqrt
from typing import Final

from gateway.turns._learning.guess import LEAST_ERROR_SECONDS, Guess
from gateway.turns._learning.latency import Reading

_SCATTER_ERROR: Final = 0.55  # of the delay, against the scatter, if just one request were timed
_QUEUE_ERROR: Final = 0.2  # as a share of the queue
_RATE_ERROR: Final = 0.05  # as a share of the rate, however many answers are counted
_SHARED_DELAY: Final = 0.3  # of readings that overlap share an error in the delay, and the rest in the rate
_WANDER: Final = 1.5  # standard errors below the knee, at which a distant DSP's queue starts to come and go
_SHEDS_WITH_ROOM: Final = 0.4  # how much less likely a DSP is to shed below its knee
_LEAST_WORK: Final = 0.05  # of the mean latency, that even the quickest requests take


class Evidence:
    def __init__(self, reading: Reading, seconds: float, scatter: float, far: float, *, shed: bool) -> None:
        """`seconds` have passed since the last reading. At most `far` of the latency is travel."""
        self.in_flight, self._rate = max(1.0, reading.in_flight), max(1.0, reading.rate)
        self._delay, self._normal, self._scatter, self._shed = reading.delay, reading.normal, scatter, shed
        overlap = reading.seconds / seconds
        self._overlap = max(1.0, _SHARED_DELAY * overlap)
        of_scatter, of_queue = _SCATTER_ERROR * scatter, _QUEUE_ERROR * max(0.0, reading.delay)
        self._variance = of_scatter * of_scatter / reading.timed + of_queue * of_queue
        self._variance += LEAST_ERROR_SECONDS * LEAST_ERROR_SECONDS
        of_count = max(1.0, (1 - _SHARED_DELAY) * overlap) / (reading.answers + 1)
        self._rate_variance = of_count + _RATE_ERROR * _RATE_ERROR
        # How many are on their way is a matter of chance, so near the knee a distant DSP's queue wanders.
        self._wander_variance = far / self._rate
        self._wander = _WANDER * sqrt(max(far, LEAST_ERROR_SECONDS) * self._rate)

    def at(self, level: float, likeliest: float, capacity: float) -> Guess:
        in_flight, queued = self.in_flight, max(0.0, self.in_flight - level)
        # Latency always agrees with the rate just counted. Were all of the queue timed by that rate, a knee
        # near zero would explain any reading. So what lies below the likeliest knee is left to each guess.
        hidden = max(0.0, min(in_flight, likeliest) - level)
        wanders = max(0.0, min(1.0, 1 + (in_flight - level) / self._wander))
        variance = self._variance + self._wander_variance * wanders
        # A steady delay favours a knee that is out of reach, but chance gives one too. So most is taken back.
        steadiness = sqrt(variance / (self._variance + self._wander_variance))
        odds = exp(log(steadiness) * (1 - 1 / self._overlap / 2))
        odds *= _SHEDS_WITH_ROOM if self._shed and not queued else 1.0
        shift, rate = self._delay - (queued - hidden) / self._rate, self._rate * max(1.0, level / in_flight)
        seen = Guess(odds, shift, variance * self._overlap, log(rate), self._rate_variance)
        seen.hidden = hidden
        seen.least_shift = _LEAST_WORK * min(level / capacity, 2 * self._scatter) - self._normal
        return seen
