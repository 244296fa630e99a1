"""When daily peaks will reach a level, as a range of dates.

Each day's peak is divided by what is usual for its day of the week, and each week then gives its median, so
that one odd day moves nothing. Two lines are fitted to the weeks by least squares: one of steady growth and
one of compound growth. A few months cannot tell them apart, so the range takes in both.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from statistics import fmean, linear_regression, median
from typing import Final, NamedTuple

WEEKS_USED: Final = 13
WEEKS_CHECKED: Final = 2
FEWEST_WEEKS: Final = 6
HORIZON_DAYS: Final = 3 * 365
_FEWEST_DAYS_IN_A_WEEK: Final = 4
_SPREAD_PER_MEDIAN_DEVIATION: Final = 1.48  # of a normal distribution

Peaks = Mapping[date, int]


class Band(NamedTuple):
    low: float
    likely: float
    high: float


class Reached(NamedTuple):
    """None is for a date past the horizon."""

    earliest: date | None
    likely: date | None
    latest: date | None


class _Line:
    """Through (day, value) points, once `scale` has been applied to the values."""

    def __init__(
        self, points: Mapping[float, float], scale: Callable[[float], float], back: Callable[[float], float]
    ) -> None:
        days, values, self._back = list(points), [*map(scale, points.values())], back
        self._slope, self._start = linear_regression(days, values)
        self._count, self._middle = len(days), fmean(days)
        self._width = sum((day - self._middle) ** 2 for day in days)
        misses = [value - self._start - self._slope * day for day, value in zip(days, values, strict=True)]
        freedom = self._count - 2
        student = 1.96 + 2.4 / freedom + 4.5 / freedom**2  # Student's t for 95%, to within 3%
        self._scatter = student * math.sqrt(sum(miss**2 for miss in misses) / freedom)

    def on(self, day: int) -> Band:
        doubt = self._scatter * math.sqrt(1 / self._count + (day - self._middle) ** 2 / self._width)
        return Band(*(self._back(self._start + self._slope * day + way * doubt) for way in (-1, 0, 1)))


def _weeks(peaks: Peaks) -> list[list[date]]:
    """Counted back from the last day, latest first."""
    last = max(peaks, default=date.max)
    weeks = ([last - timedelta(7 * week + day) for day in range(7)] for week in range(WEEKS_USED))
    known = ([day for day in week if peaks.get(day)] for week in weeks)
    return [week for week in known if len(week) >= _FEWEST_DAYS_IN_A_WEEK]


class Trend:
    def __init__(self, peaks: Peaks, weeks: list[list[date]]) -> None:
        self.weeks, self.last = len(weeks), weeks[0][0]
        ratios = {day: peaks[day] / median(peaks[each] for each in week) for week in weeks for day in week}
        self._usual = {
            weekday: median(ratio for day, ratio in ratios.items() if day.weekday() == weekday)
            for weekday in {day.weekday() for day in ratios}
        }
        levels = {day: peaks[day] / self._usual[day.weekday()] for day in ratios}
        points = {fmean(map(self._number, week)): median(levels[day] for day in week) for week in weeks}
        self._lines = (_Line(points, float, float), _Line(points, math.log, lambda v: math.exp(min(v, 50))))
        misses = (
            abs(level / self._lines[1].on(self._number(day)).likely - 1) for day, level in levels.items()
        )
        self._high_day = 1 + 2 * _SPREAD_PER_MEDIAN_DEVIATION * median(misses)

    def _number(self, day: date) -> int:
        return (day - self.last).days

    def on(self, day: date, *, busiest: bool = False) -> Band:
        """That day's peak, or with `busiest`, the peak if it were the busiest day of the week.

        `high` allows for a day that is unusually busy, as such a day is the first to reach any level.
        """
        usual = max(self._usual.values()) if busiest else self._usual.get(day.weekday(), 1)
        lows, likely, highs = zip(*(line.on(self._number(day)) for line in self._lines), strict=True)
        return Band(
            max(0, min(lows)) * usual, max(0, fmean(likely)) * usual, max(highs) * usual * self._high_day
        )

    @property
    def monthly_growth(self) -> float:
        return self._lines[1].on(30).likely / self._lines[1].on(0).likely - 1

    def reaches(self, level: float) -> Reached:
        """The last day of history stands for any day up to it."""
        days = [self.last + timedelta(ahead) for ahead in range(HORIZON_DAYS)]
        bands = [(day, self.on(day, busiest=True)) for day in days]
        return Reached(*(next((day for day, band in bands if band[n] >= level), None) for n in (2, 1, 0)))


@dataclass(frozen=True)
class Forecast:
    weeks: int  # of history that could be used
    trend: Trend | None = None  # None if those are too few
    error: float | None = None  # the mean, as a share of each day's peak, when the last weeks are held back


def forecast(peaks: Peaks) -> Forecast:
    weeks = _weeks(peaks)
    if len(weeks) < FEWEST_WEEKS:
        return Forecast(len(weeks))
    earlier = Trend(peaks, weeks[WEEKS_CHECKED:])
    misses = [abs(earlier.on(day).likely / peaks[day] - 1) for week in weeks[:WEEKS_CHECKED] for day in week]
    return Forecast(len(weeks), Trend(peaks, weeks), fmean(misses))
