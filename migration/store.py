"""The register on disk."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path

from pydantic import TypeAdapter
from pydantic_core import from_json, to_json

from allocator.store import StoreKind, open_store, store_errors
from allocator.tables import PLACEHOLDERS
from migration.rules.model import Point, Qualification, Site, Step
from migration.rules.service import next_due
from migration.rules.turn import Participants
from migration.values import dip_key

_FORMAT_1 = """
-- `record` is a Point as JSON. Once an event reaches an MPAN, its row in `changed` stands in for its row in
-- `points`. That keeps a day's writes together, in few enough pages to stay in the cache.
CREATE TABLE points (mpan INTEGER PRIMARY KEY, primary_mpan INTEGER, record TEXT NOT NULL);
CREATE INDEX secondaries ON points (primary_mpan) WHERE primary_mpan IS NOT NULL;
-- `due` is when a primary's site next needs waking.
CREATE TABLE changed (mpan INTEGER PRIMARY KEY, due INTEGER, record TEXT NOT NULL);
CREATE INDEX timers ON changed (due) WHERE due IS NOT NULL;
-- Export MPANs, loaded as MHHS with their import MPANs, that the daily scan has yet to look at.
CREATE TABLE unscanned (mpan INTEGER PRIMARY KEY);

CREATE TABLE participants (
    mpid TEXT NOT NULL, is_supplier INTEGER NOT NULL, dip_id TEXT, effective_from TEXT, effective_to TEXT,
    region TEXT
);

-- Everything received, sent, noted and flagged.
CREATE TABLE steps (
    seq INTEGER PRIMARY KEY, at INTEGER NOT NULL, mpan INTEGER NOT NULL, kind TEXT NOT NULL,
    rule TEXT NOT NULL, type TEXT NOT NULL, recipients TEXT NOT NULL, code TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE INDEX stories ON steps (mpan);

CREATE TABLE seen (id TEXT PRIMARY KEY, at INTEGER NOT NULL, mpan INTEGER NOT NULL) WITHOUT ROWID;
-- An event is `final` unless a later load could make it good.
CREATE TABLE set_aside (
    file TEXT NOT NULL, line INTEGER NOT NULL, id TEXT, final INTEGER NOT NULL, cause TEXT NOT NULL,
    text TEXT NOT NULL, UNIQUE (file, line, text)
);
CREATE INDEX set_aside_by_id ON set_aside (id);

CREATE TABLE starts (
    day TEXT, region TEXT, supplier TEXT, migrations INTEGER NOT NULL, PRIMARY KEY (day, region, supplier)
) WITHOUT ROWID;
CREATE TABLE envelopes (
    day TEXT, ldso TEXT, supplier TEXT, envelope INTEGER NOT NULL, PRIMARY KEY (day, ldso, supplier)
) WITHOUT ROWID;

-- `printed` is the last step of the last ingest that printed all of its messages.
CREATE TABLE position (clock INTEGER, printed INTEGER NOT NULL);
INSERT INTO position VALUES (NULL, 0)
"""

# Each reading and withdrawal is an arrival. Format 1 kept only the last reading, but its steps have them all.
_FORMAT_2 = """
CREATE TEMP TABLE read AS SELECT
    mpan, seq, at, type AS flow, detail, json_extract(detail, '$.role') AS role,
    coalesce(json_extract(detail, '$.to'), '') AS recipient,
    coalesce(json_extract(detail, '$.from'), '') AS sender,
    (SELECT max(key) FROM changed, json_each(record, '$.moves') WHERE changed.mpan = steps.mpan
        AND json_extract(value, '$.started') <= at
        AND (coalesce(json_extract(value, '$.outcome'), '') NOT IN ('refused', 'cancelled')
            OR json_extract(value, '$.ended') > at)) AS move
FROM steps WHERE rule IN ('reading', 'withdrawn-reading');
CREATE INDEX temp.read_by_move ON read (mpan, move);

CREATE TEMP TABLE arrived AS SELECT
    mpan, moves.key AS move, each.value AS arrival, json_extract(each.value, '$.flow') AS flow,
    coalesce(json_extract(each.value, '$.role'), '') AS role,
    coalesce(json_extract(each.value, '$.to'), '') AS recipient,
    coalesce(json_extract(each.value, '$.sender'), '') AS sender
FROM changed, json_each(record, '$.moves') moves, json_each(moves.value, '$.arrivals') each
WHERE mpan IN (SELECT mpan FROM read);
CREATE INDEX temp.arrived_by_move ON arrived (mpan, move);

-- A reading takes the place of its old arrival, which still has the parties' role codes.
CREATE TEMP TABLE arrivals AS SELECT mpan, move, arrival FROM (
    SELECT mpan, move, 0 AS seq, arrival
    FROM arrived LEFT JOIN read USING (mpan, move, flow, role, recipient, sender) WHERE read.seq IS NULL
    UNION ALL
    SELECT mpan, move, seq, json_patch(coalesce(arrival, '{}'), json_object(
        'flow', flow, 'role', role, 'to', recipient, 'sender', sender, 'at', at, 'latest', at,
        'reading', json_extract(detail, '$.reading'), 'read_on', json_extract(detail, '$.read_on'),
        'reading_type', json_extract(detail, '$.reading_type')))
    FROM read LEFT JOIN arrived USING (mpan, move, flow, role, recipient, sender)
) ORDER BY seq;
CREATE INDEX temp.arrivals_by_move ON arrivals (mpan, move);

UPDATE changed SET record = json_set(record, '$.moves', json((
    SELECT json_group_array(json_set(value, '$.arrivals', json((
        SELECT json_group_array(json(arrival)) FROM arrivals WHERE arrivals.mpan = changed.mpan AND move = key
    )))) FROM json_each(record, '$.moves')
))) WHERE mpan IN (SELECT mpan FROM read);
DROP TABLE read; DROP TABLE arrived; DROP TABLE arrivals
"""

KIND = StoreKind("migration register", b"FGmr", (_FORMAT_1, _FORMAT_2))

_CACHE_KIB = 400 * 1024
_ROWS_AT_ONCE = 50
_MANY_EVENTS = 1000
_POINT = TypeAdapter(Point)
_decode = _POINT.validator.validate_json
_decode_all: Callable[[str], list[Point]] = TypeAdapter(list[Point]).validator.validate_json


def encode(point: Point) -> str:
    return _POINT.serializer.to_json(point, exclude_defaults=True).decode()


def _json(value: object) -> str:
    return to_json(value).decode()


class Register:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.db = connection

    @property
    def clock(self) -> int | None:
        """How far time has moved. None before the first event."""
        clock: int | None = self.db.execute("SELECT clock FROM position").fetchone()[0]
        return clock

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Everything read in the block is from one moment, even while an ingest runs."""
        self.db.execute("BEGIN")
        try:
            yield
        finally:
            self.db.rollback()

    @contextmanager
    def dry_run(self) -> Iterator[None]:
        """Whatever is written in the block can be read there, and is undone at its end."""
        self.db.execute("BEGIN IMMEDIATE")
        try:
            yield
        finally:
            self.db.rollback()

    @contextmanager
    def _expecting(self, events: int) -> Iterator[None]:
        """When a run will add most of the steps, it is quicker to index them all afterwards."""
        (steps,) = self.db.execute("SELECT coalesce(max(seq), 0) FROM steps").fetchone()
        if events < max(steps, _MANY_EVENTS):
            yield
            return
        self.db.execute("DROP INDEX stories")
        yield
        # The sort may take as much memory again as the cache has.
        self.db.execute(f"PRAGMA cache_size = -{_CACHE_KIB // 20}")
        self.db.execute("CREATE INDEX stories ON steps (mpan)")
        self.db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")

    def participants(self) -> Participants:
        qualifications: dict[str, list[Qualification]] = defaultdict(list)
        suppliers: dict[str, list[str]] = defaultdict(list)
        ldsos = {}
        for mpid, is_supplier, dip_id, start, end, region in self.db.execute("SELECT * FROM participants"):
            if region:
                ldsos[region] = mpid
            # An older register may hold an N/A that was loaded as an ID.
            if is_supplier and dip_id and dip_id.lower() not in PLACEHOLDERS:
                if mpid not in suppliers[dip_key(dip_id)]:
                    suppliers[dip_key(dip_id)].append(mpid)
                if start:
                    last = date.fromisoformat(end) if end else date.max
                    qualifications[mpid].append(Qualification(date.fromisoformat(start), last))
        return Participants(dict(qualifications), dict(suppliers), ldsos)

    def fetch(self, mpans: Iterable[int]) -> list[Point]:
        """Those of the MPANs that are in the register."""
        # One text for them all is much quicker to fetch and to read than a row for each.
        (records,) = self.db.execute(
            "SELECT group_concat(coalesce((SELECT record FROM changed WHERE mpan = value),"
            " (SELECT record FROM points WHERE mpan = value))) FROM json_each(?)",
            (_json(sorted(mpans)),),
        ).fetchone()
        return _decode_all(f"[{records}]") if records else []

    def sites(self, mpans: Iterable[int]) -> list[Site]:
        points = {point.mpan: point for point in self.fetch(set(mpans))}
        heads = {point.primary or point.mpan for point in points.values()}
        secondaries: defaultdict[int, list[int]] = defaultdict(list)
        query = "SELECT value, mpan FROM json_each(?) CROSS JOIN points ON primary_mpan = value ORDER BY mpan"
        for head, mpan in self.db.execute(query, (_json(sorted(heads)),)):
            secondaries[head].append(mpan)
        if not secondaries:
            return [[point] for point in points.values()]
        points.update(
            (point.mpan, point) for point in self.fetch(heads.union(*secondaries.values()) - points.keys())
        )
        return [[points[mpan] for mpan in (head, *secondaries.get(head, ()))] for head in sorted(heads)]

    def site(self, mpan: int) -> Site | None:
        return next(iter(self.sites([mpan])), None)

    def due(self, by: int, limit: int) -> list[tuple[int, int]]:
        """The time and primary MPAN of sites that are due first, all at one time."""
        return self.db.execute(
            "SELECT due, mpan FROM changed WHERE due = (SELECT min(due) FROM changed WHERE due <= ?)"
            " ORDER BY mpan LIMIT ?",
            (by, limit),
        ).fetchall()

    def seen(self, ids: list[str | None]) -> dict[str, tuple[int, int]]:
        """The time and MPAN of each of these events that has been applied."""
        query = "SELECT seen.id, at, mpan FROM json_each(?) CROSS JOIN seen ON seen.id = value"
        return {row[0]: row[1:] for row in self.db.execute(query, (_json(ids),))}

    def _mark_seen(self, events: Iterable[tuple[str, int, int]]) -> None:
        self._insert(
            "INSERT INTO seen VALUES {}", "(?, ?, ?)", [value for event in events for value in event]
        )

    def save(self, sites: Iterable[Site]) -> None:
        rows = [
            value
            for site in sites
            for point in site
            for value in (point.mpan, None if point.primary else next_due(site), encode(point))
        ]
        update = "ON CONFLICT DO UPDATE SET due = excluded.due, record = excluded.record"
        self._insert(f"INSERT INTO changed VALUES {{}} {update}", "(?, ?, ?)", rows)

    def points(self) -> Iterator[Point]:
        query = "SELECT coalesce(changed.record, points.record) FROM points LEFT JOIN changed USING (mpan)"
        return (_decode(record) for (record,) in self.db.execute(f"{query} ORDER BY points.mpan"))

    def changed_points(self) -> Iterator[Point]:
        return (_decode(record) for (record,) in self.db.execute("SELECT record FROM changed ORDER BY mpan"))

    def record(self, steps: Iterable[Step]) -> None:
        rows = [
            value
            for s in steps
            for value in (s.at, s.mpan, s.kind, s.rule, s.type, s.to, s.code, to_json(s.detail).decode())
        ]
        self._insert("INSERT INTO steps VALUES {}", "(NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def _insert(self, statement: str, row: str, values: Sequence[object]) -> None:
        """Many rows to a statement, which costs much less than a statement for each."""
        width = row.count("?")
        size = _ROWS_AT_ONCE * width
        whole = len(values) - len(values) % size
        many = statement.format(", ".join([row] * _ROWS_AT_ONCE))
        self.db.executemany(many, (values[at : at + size] for at in range(0, whole, size)))
        rest = (values[at : at + width] for at in range(whole, len(values), width))
        self.db.executemany(statement.format(row), rest)

    def steps(self, where: str, *values: object) -> Iterator[Step]:
        """The steps that meet an SQL condition, in order."""
        rows = self.db.execute(f"SELECT * FROM steps WHERE {where} ORDER BY seq", values)
        for _, at, mpan, kind, rule, flow, to, code, detail in rows:
            yield Step(at, mpan, kind, rule, flow, to, code, from_json(detail))


@contextmanager
def open_register(path: Path, *, create: bool = False) -> Iterator[Register]:
    with closing(open_store(path, KIND, create=create)) as connection, store_errors(path, KIND):
        connection.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        yield Register(connection)
