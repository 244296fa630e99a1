"""What one reading says of the DSP for each possible knee, and how far it can be trusted."""

from math import exp, log, sqrt
from typing import Final

from gateway.turns._learning.guess import Seen
from gateway.turns._learning.latency import Reading

_SCATTER_ERROR: Final = 0.55  # of the delay, against the scatter, if just one request were timed
_LEAST_ERROR_SECONDS: Final = 0.02
_QUEUE_ERROR: Final = 0.2  # as a share of the queue
_RATE_ERROR: Final = 0.05
_SHEDS_WITH_ROOM: Final = 0.4  # how much less likely a DSP is to shed below its knee


class Evidence:
    def __init__(
        self, reading: Reading, seconds: float, scatter: float, distance: float, *, shed: bool
    ) -> None:
        """`seconds` have passed since the last reading. At most `distance` of the latency is travel."""
        self.in_flight, self._rate = max(1.0, reading.in_flight), max(1.0, reading.rate)
        self._delay, self._normal, self._scatter, self._shed = reading.delay, reading.normal, scatter, shed
        overlap = reading.seconds / seconds  # readings that share their answers count for less
        self._overlap = max(1.0, 0.3 * overlap)
        of_scatter, of_queue = _SCATTER_ERROR * scatter, _QUEUE_ERROR * max(0.0, reading.delay)
        self._variance = of_scatter * of_scatter / reading.timed + of_queue * of_queue
        self._variance += _LEAST_ERROR_SECONDS * _LEAST_ERROR_SECONDS
        self._rate_variance = max(1.0, 0.7 * overlap) / (reading.answers + 1) + _RATE_ERROR * _RATE_ERROR
        # How many are on their way is a matter of chance, so near the knee a distant DSP's queue wanders.
        self._wander_variance = distance / self._rate
        self._wander = 1.5 * sqrt(distance * self._rate) + 0.01

    def at(self, level: float, likeliest: float, capacity: float) -> Seen:
        in_flight, queued = self.in_flight, max(0.0, self.in_flight - level)
        # Latency always agrees with the rate just counted. Were all of the queue timed by that rate, a knee
        # near zero would explain any reading. So what lies below the likeliest knee is left to each guess.
        hidden = max(0.0, min(in_flight, likeliest) - level)
        wanders = max(0.0, min(1.0, 1 + (in_flight - level) / self._wander))
        variance = self._variance + self._wander_variance * wanders
        seen = Seen(
            self._delay - (queued - hidden) / self._rate,
            variance * self._overlap,
            log(self._rate * max(1.0, level / in_flight)),
            self._rate_variance,
        )
        # A steady delay favours a knee that is out of reach, but chance gives one too. So most is taken back.
        steadiness = variance / (self._variance + self._wander_variance)
        seen.favour = exp(log(steadiness) * (0.5 - 0.25 / self._overlap))
        if self._shed and not queued:
            seen.favour *= _SHEDS_WITH_ROOM
        seen.hidden = hidden
        # No DSP answers in no time.
        seen.least_shift = min(0.05 * level / capacity, 0.15 * self._scatter) - self._normal
        return seen
