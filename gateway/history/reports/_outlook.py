"""The trend of daily peaks, and when it will meet capacity."""

from collections import defaultdict
from datetime import date, timedelta
from typing import Any, Final

from allocator.pages import Chart, ReferenceLine, Series
from gateway.history._forecast import FEWEST_WEEKS, HORIZON_DAYS, WEEKS_CHECKED, WEEKS_USED, Reached, forecast
from gateway.history.digest import Peaks
from gateway.history.reports.period import uk
from gateway.history.store import HOUR, History

_PERCENTS: Final = (80, 100)
_FEWEST_HOURS_IN_A_DAY: Final = 20
_DAYS_DRAWN_AHEAD: Final = range(28, 271)


def _day(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


class Outlook:
    """From the weeks before `end`, against `capacity` or else the capacity of their last day."""

    def __init__(self, history: History, end: int, capacity: int | None = None) -> None:
        end = min(end, max(history.recorded(0, end, HOUR), default=0) + HOUR)
        hours: defaultdict[date, list[Peaks]] = defaultdict(list)
        self._hours_unknown = 0
        for at, peaks in history.hourly_peaks(end - (WEEKS_USED * 7 + 1) * 24 * HOUR, end):
            hours[uk(at).date()].append(peaks)
            self._hours_unknown += bool(peaks.demand and not peaks.underlying)
        days = {day: Peaks(*map(max, zip(*each, strict=True))) for day, each in hours.items()}
        self.capacity = capacity or (days[max(days)].capacity if days else 0)
        whole = [day for day in days if len(hours[day]) >= _FEWEST_HOURS_IN_A_DAY]
        self.peaks = {day: days[day].demand for day in whole}
        self.underlying = {day: days[day].underlying for day in whole}
        self.forecast = forecast(self.underlying)
        trend = self.forecast.trend
        self.reached = (
            {each: trend.reaches(self.capacity * each / 100) for each in _PERCENTS} if trend else {}
        )

    def as_json(self) -> dict[str, Any]:
        trend, error = self.forecast.trend, self.forecast.error
        return {
            "capacity": self.capacity,
            "weeks": self.forecast.weeks,
            "monthly_growth": trend and round(trend.monthly_growth, 4),
            "error": error and round(error, 4),
            "reaches": [{"percent": percent, **dates._asdict()} for percent, dates in self.reached.items()],
            "days": [
                {"date": day, "peak_demand": peak, "peak_underlying": self.underlying[day] or None}
                for day, peak in self.peaks.items()
            ],
            "in_words": self.in_words(),
        }

    def in_words(self) -> str:
        weeks, trend = self.forecast.weeks, self.forecast.trend
        if trend is None:
            return f"There is too little history to give a date: {weeks} of the {FEWEST_WEEKS} weeks needed."
        said = [
            f"Without floods and retries, daily peaks changed by {trend.monthly_growth:+.1%} a month "
            f"over the {weeks} weeks to {_day(trend.last)}.",
            *(self._when(percent, dates, trend.last) for percent, dates in self.reached.items()),
            f"Tried on the last {WEEKS_CHECKED} weeks without seeing them, the method missed each day's peak "
            f"by {self.forecast.error:.1%} on average. It knows nothing of seasons or of users' plans.",
        ]
        if self._hours_unknown:
            said.append(
                f"It leaves out {self._hours_unknown:,} h in which floods and retries cannot be set apart."
            )
        return " ".join(said)

    def _when(self, percent: int, dates: Reached, last: date) -> str:
        level, horizon = (
            f"{percent}% of capacity ({self.capacity * percent // 100:,} a second)",
            f"{HORIZON_DAYS // 365} years",
        )
        if dates.earliest is None:
            return f"They do not reach {level} within {horizon}."
        if dates.likely == last:
            return f"They are already at {level}."
        earliest = "now" if dates.earliest == last else _day(dates.earliest)
        if dates.likely is None:
            return f"They are unlikely to reach {level} within {horizon}, but could from {earliest}."
        latest = _day(dates.latest) if dates.latest else f"more than {horizon} on"
        return f"They reach {level} between {earliest} and {latest}, most likely near {_day(dates.likely)}."

    def chart(self) -> Chart:
        days, trend = list(self.peaks), self.forecast.trend
        floods = [peak if peak > self.underlying[day] else None for day, peak in self.peaks.items()]
        # A flood can be many times capacity, and would flatten everything else.
        top = round(1.25 * max(self.capacity, *self.underlying.values()))
        series = [
            Series(
                "With floods and retries",
                days,
                [each and min(each, top) for each in floods],
                colour="grey",
                kind="dots",
            ),
            Series("Daily peak", days, [self.underlying[day] or None for day in days], colour="blue"),
        ]
        if trend:
            last = self.reached[100].likely or trend.last
            count = min(max((last - trend.last).days + 28, _DAYS_DRAWN_AHEAD[0]), _DAYS_DRAWN_AHEAD[-1])
            ahead = [trend.last + timedelta(n) for n in range(count)]
            low, likely, high = zip(*(map(round, trend.on(day, busiest=True)) for day in ahead), strict=True)
            series += [
                Series("Forecast", ahead, likely, colour="green"),
                Series(
                    "High",
                    ahead,
                    [each if each <= top else None for each in high],
                    colour="green",
                    dashed=True,
                ),
                Series("Low", ahead, low, colour="green", dashed=True),
            ]
        levels = [
            ReferenceLine("Capacity", self.capacity),
            ReferenceLine("80%", self.capacity * 0.8, colour="orange"),
        ]
        caption = f"The forecast is for the busiest day of the week. Floods above {top:,} are drawn at that."
        return Chart("Daily peaks", series, y_title="Requests a second", references=levels, caption=caption)
