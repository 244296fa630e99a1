"""The settings of the weekly cycle: when DR files are due, and what stands in for one that is not there.

Like the times in the files, a deadline is a UK clock time.
"""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from enum import StrEnum

from allocator.smets1.fields import DAYS
from allocator.tables.dates import UK, parse_moment

_WEEKLY = re.compile(rf"({'|'.join(DAYS)})[a-z]*,? +([01]?\d|2[0-3]):([0-5]\d)", re.IGNORECASE)


class Fallback(StrEnum):
    """What stands in for a missing, late or invalid submission."""

    ZERO = "zero"
    PREVIOUS_WEEK = "previous-week"


@dataclass(frozen=True)
class Weekly:
    weekday: int
    at: time


Deadline = Weekly | datetime | None


def parse_deadline(text: str) -> Deadline:
    """From "Tuesday 10:00", "2026-12-22 10:00" or "none"."""
    text = text.strip()
    if text.lower() == "none":
        return None
    if found := _WEEKLY.fullmatch(text):
        return Weekly(DAYS.index(found[1].title()), time(int(found[2]), int(found[3])))
    if ":" not in text or not re.search(r"\d{4}", text):
        raise ValueError('is not a deadline; write it like "Tuesday 10:00", "2026-12-22 10:00" or "none"')
    return uk_clock(parse_moment(text))


def uk_clock(moment: datetime) -> datetime:
    return moment.astimezone(UK).replace(tzinfo=None, microsecond=0)


def due(deadline: Deadline, week: date, weeks_ahead: int) -> datetime | None:
    """A weekly deadline falls in the week that starts `weeks_ahead` weeks before the migration week."""
    if isinstance(deadline, Weekly):
        return datetime.combine(week + timedelta(days=deadline.weekday, weeks=-weeks_ahead), deadline.at)
    return deadline
