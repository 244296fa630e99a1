"""UK civil time and working days. An instant is whole seconds since 1970."""

from datetime import date, datetime, time, timedelta
from functools import cache, lru_cache

from allocator.tables.dates import UK
from allocator.working_days import is_working_day as is_working_day

DAY = timedelta(days=1)
NIGHTLY_RUN = time(23)


@lru_cache(maxsize=4096)
def local(at: int) -> datetime:
    return datetime.fromtimestamp(at, UK)


@lru_cache(maxsize=4096)
def stamp(at: int) -> str:
    return local(at).isoformat()


@lru_cache(maxsize=4096)
def day_of(at: int) -> date:
    return local(at).date()


@cache
def instant(day: date, clock: time = time.min) -> int:
    return int(datetime.combine(day, clock, UK).timestamp())


@cache
def add_working_days(day: date, count: int) -> date:
    while count:
        day += DAY
        count -= is_working_day(day)
    return day


def next_night(after: int) -> int:
    """The first 23:00 later than `after`."""
    tonight = instant(day_of(after), NIGHTLY_RUN)
    return tonight if after < tonight else instant(day_of(after) + DAY, NIGHTLY_RUN)


@lru_cache(maxsize=4096)
def next_batch(after: int) -> int:
    """The first 23:00 on a working day later than `after`."""
    run = next_night(after)
    while not is_working_day(day_of(run)):
        run = next_night(run)
    return run
