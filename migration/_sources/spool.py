"""Events in one order, whatever order they came in. They are sorted on disk, so memory does not grow.

Time comes first. Within one instant, ids that count (e9, e10) keep their sequence. Other ids say nothing of
order, so a cause goes before its effect. What is left is settled by id and text, never by place in a file.
"""

import heapq
import pickle
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from datetime import date
from itertools import pairwise
from operator import attrgetter
from typing import Any

from allocator import warn
from allocator.errors import InputError
from migration._sources import Entry
from migration.rules.model import Event

KEPT_CHARS = 10_000

# Time never goes back, so one mistyped year would put every later log out of order.
_LEAP_DAYS, _DAY = 300, 86_400
_STRAY = (
    f"over {_LEAP_DAYS} days later than the other events; is its year right? "
    "If so, give an --until that reaches it"
)
_CAUSES_FIRST = (
    *("CSS-PENDING", "D0205", "IF-031", "IF-032", "IF-033", "IF-034", "IF-035"),
    *("CSS-CANCELLED", "CSS-SECURED", "IF-036"),
)
_RANKS = {kind: rank for rank, kind in enumerate(_CAUSES_FIRST)}
_COUNTING_ID = re.compile(r"[A-Za-z_-]{0,12}([0-9]{1,15})")
_NOT_COUNTING = 2**62

# A run is sorted in memory. Merging holds one block of each run. Both are measured in characters of text,
# and each event counts for a little more than its own.
_RUN, _BLOCK, _OVERHEAD = 8_000_000, 40_000, 200

_VALUES = attrgetter(*(each.name for each in fields(Event)))
_Row = tuple[Any, ...]
_TEXT = 5


def rank(event: Event) -> int:
    return _RANKS.get(event.type, len(_RANKS))


class Spool:
    def __init__(self) -> None:
        with _room():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._runs: list[tuple[int, int]] = []  # where each starts and ends in the file
        self._rows: list[_Row] = []
        self._size = 0
        self._days: Counter[int] = Counter()
        self.count = 0

    def close(self) -> None:
        with suppress(OSError):  # What could not be written is no longer wanted.
            self._file.close()

    def add(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self.count += 1
            event, text = entry.event, entry.text[:KEPT_CHARS]
            if event:
                self._days[event.at // _DAY] += 1
                counting = _COUNTING_ID.fullmatch(event.id)
                number = int(counting[1]) if counting else _NOT_COUNTING
                row: _Row = (
                    event.at, event.fraction, number, rank(event), event.id, text,
                    self.count, entry.file, entry.line, _VALUES(event),
                )  # fmt: skip
            else:
                row = 0, 0, self.count, 0, entry.id, text, self.count, entry.file, entry.line, entry.cause
            self._rows.append(row)
            self._size += len(text) + _OVERHEAD
            if self._size >= _RUN:
                self._write_run()

    def in_order(self, clock: int | None = None, until: int | None = None) -> Iterator[Entry]:
        """Those with no event come first. The two times vouch for events that are far from the rest."""
        stray_from = self._first_stray_day(clock, until) * _DAY
        self._write_run()
        rows = heapq.merge(*(self._read_run(*run) for run in self._runs))
        for at, _, _, _, identity, text, _, file, line, rest in rows:
            if 0 < at < stray_from:
                yield Entry(file, line, text, Event(*rest), identity)
            else:
                yield Entry(file, line, text, None, identity, _STRAY if at else rest)

    def _write_run(self) -> None:
        rows, self._rows, self._size = sorted(self._rows), [], 0
        with _room():
            start, first, size = self._file.seek(0, 2), 0, 0
            for end, row in enumerate(rows, 1):
                size += len(row[_TEXT]) + _OVERHEAD
                if size >= _BLOCK or end == len(rows):
                    self._file.write(pickle.dumps(rows[first:end]))
                    first, size = end, 0
            self._file.flush()
        self._runs.append((start, self._file.tell()))

    def _read_run(self, position: int, end: int) -> Iterator[_Row]:
        while position < end:
            self._file.seek(position)
            block = pickle.load(self._file)  # The file has no name, and holds only what was written above.
            position = self._file.tell()
            yield from block

    def _first_stray_day(self, clock: int | None, until: int | None) -> float:
        """A stray is one event, or up to 1 in 100, on the far side of a long gap from all the others."""
        total, before = self._days.total(), 0
        few = max(1, total // 100) if total > 2 else 0
        vouched = max(clock or 0, until or 0) // _DAY
        for day, next_day in pairwise(sorted(self._days)):
            before += self._days[day]
            if total - before <= few and next_day - max(day, vouched) > _LEAP_DAYS:
                return next_day
            if before <= few and next_day - day > _LEAP_DAYS:
                when = date.fromordinal(date(1970, 1, 1).toordinal() + day)
                warn(f"an event of {when} is over {_LEAP_DAYS} days before the others; is its year right?")
        return float("inf")


@contextmanager
def _room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = (
            f"the events cannot be sorted in the temporary folder: {error.strerror}; set TMPDIR to another"
        )
        raise InputError(cause) from None
