"""Playing events into the register.

An ingest is one transaction, and nothing is printed until it has committed. So a killed ingest leaves the
register as it was, or complete with its messages still to print, and running it again ends in the same place.

All the events are first read and sorted on disk. Then work goes in batches: take some events, fetch their
sites together, apply the rules, write everything back. Memory therefore does not grow with the log or the
register.
"""

import gc
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain, islice
from pathlib import Path

from allocator.store import transaction
from migration import _folders
from migration._sources.spool import KEPT_CHARS, Spool, rank
from migration.logs import Entry
from migration.progress import Progress, silent
from migration.rules import alignment, service
from migration.rules.model import Event, Site, Step, Unexpected
from migration.rules.regions import region_of
from migration.rules.turn import Turn, find
from migration.rules.uktime import day_of, instant, stamp
from migration.store import Register

_BATCH = 1000
_EXAMPLES = 20
_MOST_WAITING = 10_000


@dataclass
class Summary:
    applied: int = 0
    repeated: int = 0
    reused_ids: int = 0  # repeats whose time or MPAN differs from the first's
    set_aside: int = 0
    examples: list[Entry] = field(default_factory=list)  # the first few that were set aside
    outside_windows: int = 0
    days: set[str] = field(default_factory=set)  # on which migrations started
    disagreements: int = 0  # between the real service's answers and the rules
    noted: Counter[str] = field(default_factory=Counter)  # applied events with no rule, by type


def ingest(
    register: Register,
    paths: Sequence[Path],
    until: int | None = None,
    envelopes: Mapping[tuple[date, str, str], int] | None = None,
    progress: Progress = silent,
) -> Summary:
    # A dry run has begun the transaction already, and will undo it.
    whole = nullcontext() if register.db.in_transaction else transaction(register.db)
    with whole, _rare_garbage_collection():
        run = _Run(register, progress)
        with closing(Spool()) as spool:
            entries = _folders.entries(paths, run.participants)
            for first in entries:
                spool.add(chain([first], islice(entries, _BATCH - 1)))
                progress(f"{spool.count:,} events read")
            with register._expecting(spool.count):
                run.play(spool.in_order(run.clock, until), spool.count)
                if until is not None:
                    run.advance(until)
        register.db.execute("UPDATE position SET clock = ?", (run.clock,))
        register.db.executemany(
            "INSERT OR REPLACE INTO envelopes VALUES (?, ?, ?, ?)",
            (
                (day.isoformat(), ldso.upper(), supplier.upper(), envelope)
                for (day, ldso, supplier), envelope in (envelopes or {}).items()
            ),
        )
        progress("saving")
    return run.summary


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """A batch is thousands of short-lived objects with no cycles, which the collector would keep scanning."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _Run:
    def __init__(self, register: Register, progress: Progress) -> None:
        self._register, self._db, self._progress = register, register.db, progress
        self.participants = register.participants()
        self.summary = Summary()
        self.clock = self._clock_at_start = register.clock
        self._sites: dict[int, Site] = {}  # fetched, by every MPAN in them
        self._changed: dict[int, Site] = {}  # by primary
        self._steps: list[Step] = []
        self._quiet_until = 0  # no site can be due before this
        self._seen: dict[str, tuple[int, int]] = {}  # those of the batch that have been applied
        self._applied: list[tuple[str, int, int]] = []
        self._waiting: list[tuple[Entry, Event]] = []  # for the rest of their second, which may explain them

    def play(self, entries: Iterator[Entry], total: int) -> None:
        count = 0
        while batch := list(islice(entries, _BATCH)):
            self._seen = self._register.seen([entry.id for entry in batch])
            self._fetch([entry.event.mpan for entry in batch if entry.event and entry.id not in self._seen])
            for entry in batch:
                if self._waiting and (
                    len(self._waiting) >= _MOST_WAITING or (entry.event and entry.event.at != self.clock)
                ):
                    self._try_again()
                self._play(entry, may_wait=True)
            self._flush()
            count += len(batch)
            self._progress(f"{count:,} events played, {count / total:.0%}")
        self._try_again()
        self._flush()

    def advance(self, to: int) -> None:
        """Move the clock, waking each site whose time comes on the way."""
        if self.clock is not None and to < self.clock:
            return
        if to >= self._quiet_until:
            self._flush()
            self._book_first_scans(self.clock or instant(day_of(to)))
            while batch := self._register.due(to, _BATCH):
                self._wake(batch)
            self._quiet_until = service.quiet_until(to)
        self.clock = to

    def _play(self, entry: Entry, *, may_wait: bool) -> None:
        event = entry.event
        if entry.id in self._seen:
            self.summary.repeated += 1
            self.summary.reused_ids += event is not None and self._seen[event.id] != (event.at, event.mpan)
            return
        if event is None:
            self._set_aside(entry, final=False)
            return
        try:
            self._apply(event, entry.text)
        except Unexpected as error:
            is_known = event.mpan in self._sites or self._register.site(event.mpan) is not None
            if may_wait and is_known and event.at == self.clock:
                self._waiting.append((entry, event))
            else:
                self._set_aside(replace(entry, cause=str(error)), final=is_known)
        else:
            self._seen[event.id] = event.at, event.mpan
            self._applied.append((event.id, event.at, event.mpan))
            if event.type not in service.HANDLERS:
                self.summary.noted[event.type] += 1

    def _try_again(self) -> None:
        """Within one second, an answer may have been sorted ahead of its request."""
        waiting, self._waiting = sorted(self._waiting, key=lambda each: rank(each[1])), []
        self._seen |= self._register.seen([event.id for _, event in waiting])
        for entry, _ in waiting:
            self._play(entry, may_wait=False)

    def _apply(self, event: Event, text: str) -> None:
        if self._clock_at_start is not None and event.at <= self._clock_at_start:
            if service.can_come_late(event):
                service.receive(self._turn(event.at, event.mpan), event)
                return
            # On a second run, an event that was set aside stays so for the same cause. It must not slip in
            # behind others of the same second.
            query = "SELECT cause FROM set_aside WHERE id = ? AND text = ? AND final"
            if earlier := self._db.execute(query, (event.id, text)).fetchone():
                raise Unexpected(earlier[0])
        if event.at != self.clock:
            self._site(event.mpan)  # An unknown MPAN must not move the clock.
            if self.clock is not None and event.at < self.clock:
                raise Unexpected(
                    f"out of order: {stamp(event.at)} is before the register's {stamp(self.clock)}"
                )
            self.advance(event.at)
        service.receive(self._turn(event.at, event.mpan), event)

    def _book_first_scans(self, now: int) -> None:
        rows = self._db.execute("SELECT mpan FROM unscanned")
        while batch := rows.fetchmany(_BATCH):
            for (mpan,) in batch:
                turn = self._turn(now, mpan)
                alignment.book_scan(turn, find(turn.site, mpan))
            self._flush()
        self._db.execute("DELETE FROM unscanned")

    def _wake(self, batch: list[tuple[int, int]]) -> None:
        self._fetch([mpan for _, mpan in batch])
        for due, mpan in batch:
            service.wake(self._turn(due, mpan))
        self._flush()
        self._progress(f"sending what is due at {stamp(due)}: MPAN {mpan}")

    def _fetch(self, mpans: list[int]) -> None:
        for site in self._register.sites(mpans):
            for point in site:
                self._sites[point.mpan] = site

    def _site(self, mpan: int) -> Site:
        if mpan not in self._sites:
            self._fetch([mpan])
            if mpan not in self._sites:
                raise Unexpected(f"MPAN {mpan} is not in the register")
        return self._sites[mpan]

    def _site_to_change(self, mpan: int) -> Site:
        site = self._sites.get(mpan) or self._site(mpan)
        self._changed[site[0].mpan] = site
        return site

    def _turn(self, now: int, mpan: int) -> Turn:
        return Turn(now, self._site_to_change(mpan), self.participants, self._site_to_change, self._steps)

    def _flush(self) -> None:
        self._register.save(self._changed.values())
        self._register.record(self._steps)
        self._register._mark_seen(self._applied)
        self.summary.applied += len(self._applied)
        self._applied.clear()
        starts: Counter[tuple[str, str, object]] = Counter()
        for step in [step for step in self._steps if step.kind in ("note", "flag")]:
            if step.rule in ("started", "started-with-primary"):
                starts[day_of(step.at).isoformat(), region_of(step.mpan), step.detail["supplier"]] += 1
            elif step.rule == "never-started":
                starts[str(step.detail["day"]), region_of(step.mpan), step.detail["supplier"]] -= 1
            self.summary.disagreements += step.rule == "disagreement"
            self.summary.outside_windows += step.kind == "flag"
        self._db.executemany(
            "INSERT INTO starts VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE"
            " SET migrations = migrations + excluded.migrations",
            [(*key, count) for key, count in starts.items()],
        )
        self.summary.days.update(day for day, _, _ in starts)
        self._sites.clear()
        self._changed.clear()
        self._steps.clear()

    def _set_aside(self, entry: Entry, *, final: bool) -> None:
        row = entry.file, entry.line, entry.id, final, entry.cause, entry.text[:KEPT_CHARS]
        self._db.execute("INSERT OR REPLACE INTO set_aside VALUES (?, ?, ?, ?, ?, ?)", row)
        self.summary.set_aside += 1
        if len(self.summary.examples) < _EXAMPLES:
            self.summary.examples.append(entry)
