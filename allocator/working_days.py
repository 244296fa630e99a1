"""Working days, which are those of England and Wales."""

from datetime import date
from functools import cache

import holidays

_BANK_HOLIDAYS = holidays.country_holidays("GB", subdiv="ENG")


@cache
def is_working_day(day: date) -> bool:
    return day.weekday() < 5 and day not in _BANK_HOLIDAYS
