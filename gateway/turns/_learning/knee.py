"""Works out the DSP's *knee*: the most requests that it holds with no queue.

Below the knee, latency is normal and the rate of answers follows the number in flight. Above it, the rate is
the DSP's capacity and each further request adds to the delay. One reading cannot show which side it is on,
since normal latency changes too. So every possible knee has its odds, with the normal latency and capacity
that would go with it. Each reading changes the odds by Bayes' rule.
"""

from math import exp, hypot, log, sqrt
from typing import Final

from gateway.turns._learning.evidence import Evidence
from gateway.turns._learning.gauge import Gauge
from gateway.turns._learning.guess import Blend, Guess
from gateway.turns._learning.latency import Reading
from gateway.turns._learning.origin import Origin

_STEP: Final = 0.025  # between possible knees, as a share of the knee plus `_EVEN_SECONDS` of answers
_EVEN_SECONDS: Final = 0.2
# How often each happens, a second. While the DSP is changing, the first two are far more likely.
_SPEED_CHANGES: Final = 0.03
_MISTAKES: Final = 0.03
_MOVES: Final = 0.02
_RETURNS: Final = 0.04  # to the DSP as it was when it kept up, at any speed
_SETTLES_IN_SECONDS: Final = 2.0
_FREAK_READINGS: Final = 0.003


class Knee:
    def __init__(self, level: float, blur: float, guess: Guess, sound: Origin | None) -> None:
        """`blur` is how far `level` may be out, as a share of itself. `sound` is the DSP when it kept up."""
        even = self._even = _EVEN_SECONDS * exp(guess.log_rate)
        self._highest = 3 * level + 15 * even
        self._levels = [self._level(index) for index in range(int(log(1 + self._highest / even) / _STEP))]
        self._guesses: list[Guess] = []
        for each in self._levels:
            away = log((each + even) / (level + even)) / blur
            odds = 1 / (1 + away * away)
            self._guesses.append(Guess(odds, 0.0, guess.shift_variance, guess.log_rate, guess.rate_variance))
        self._overall, self._sound = guess, sound
        self._changing = 1.0  # the chance that it has just changed
        self._freaks = 0  # readings in a row that no guess explained
        self._sum_up()

    @staticmethod
    def of_sound_dsp(in_flight: float, rate: float, normal_seconds: float, scatter: float) -> "Knee":
        """For one that kept up with this load until now. It is taken to have had a little to spare."""
        level, blur, doubt = 1.05 * in_flight, 0.08, 0.01 + normal_seconds / 30
        guess = Guess(1.0, 0.0, doubt * doubt, log(max(1.0, rate)), 0.01)
        return Knee(level, blur, guess, Origin(level, blur, guess, normal_seconds, scatter))

    @staticmethod
    def of_unknown_dsp(level: float, blur: float, rate: float, doubt_seconds: float) -> "Knee":
        return Knee(
            level, blur, Guess(1.0, 0.0, doubt_seconds * doubt_seconds, log(max(1.0, rate)), 0.25), None
        )

    @property
    def doubt_seconds(self) -> float:
        """How far normal latency may be out."""
        return sqrt(self._overall.shift_variance)

    def is_lost(self, reading: Reading) -> bool:
        """Whether the DSP is like none of the guesses, so that it is best to start again."""
        too_coarse = 6 * exp(self._overall.log_rate) < self._even
        return self._freaks >= 3 or reading.unqueued > 0.6 * self._highest or too_coarse

    def quantile(self, chance: float) -> float:
        """The level that the knee is below, with this chance."""
        for index, guess in enumerate(self._guesses):
            if chance <= guess.odds:
                return self._level(index - 0.5 + chance / guess.odds)
            chance -= guess.odds
        return self._levels[-1]

    def take(self, reading: Reading, gauge: Gauge, scatter: float, *, shed: bool) -> float:
        """Returns by how much normal latency has risen. `shed` says that load made some requests fail."""
        seconds, trip = max(0.01, min(3.0, gauge.spacing_seconds)), max(1.0, gauge.round_trip_seconds)
        middle, spread = self.quantile(0.5), (self.quantile(0.84) - self.quantile(0.16)) / 2
        last = Origin(
            middle, hypot(spread, self._width(middle)) / middle, self._overall, reading.normal, scatter
        )
        sound = self._sound or last
        evidence = Evidence(reading, seconds, scatter, min(reading.normal, sound.normal_seconds), shed=shed)
        self._changing = max(self._changing, min(0.5, reading.delay - 0.5))  # a long queue is a sign of it
        speed = 1 - exp(-seconds * (_SPEED_CHANGES + self._changing) / trip)
        mistake = min(0.3, seconds * (_MISTAKES + self._changing / trip / 10))
        stays, freak = max(0.05, 1 - speed - mistake), _FREAK_READINGS / (0.5 + abs(reading.delay))
        capacity, unchanged, total = exp(self._overall.log_rate), 0.0, 0.0
        for index, level in enumerate(self._levels):
            guess, blend, width = self._guesses[index], Blend(), self._width(level) / level
            seen = evidence.at(level, middle, capacity)
            guess.odds *= stays
            blend.add(guess, freak)
            blend.weigh(guess, seen)
            blend.weigh(last.misjudged(mistake * width, level, evidence.in_flight), seen)
            unchanged += blend.odds
            blend.weigh(last.at_other_distance(_MOVES * seconds * width, level), seen)
            blend.weigh(last.at_other_speed(0.3 * speed * width, level, seen), seen)
            blend.weigh(sound.at_other_speed((0.7 * speed + _RETURNS * seconds) * width, level, seen), seen)
            total += blend.odds
            self._guesses[index] = blend.guess()
        self._freaks = self._freaks + 1 if stays * freak > 0.9 * total else 0
        lasting = self._changing * (1 - speed) * exp(-seconds / _SETTLES_IN_SECONDS / trip)
        self._changing = min(1.0, lasting + max(0.0, 1 - unchanged / total - speed))
        return self._sum_up()

    def _sum_up(self) -> float:
        """Makes the odds add up to 1, and measures every shift from the likeliest normal latency."""
        blend = Blend()
        for guess in self._guesses:
            blend.add(guess)
        overall = self._overall = blend.guess()
        shift = overall.shift
        for guess in self._guesses:
            guess.odds /= overall.odds
            guess.shift -= shift
        overall.shift -= shift
        if self._sound:
            self._sound.guess.shift -= shift
        return shift

    def _level(self, index: float) -> float:
        return max(1.0, 1 + self._even * (exp(_STEP * index) - 1))

    def _width(self, level: float) -> float:
        return _STEP * (level + self._even)
