"""The six reports of section 14, and the register's own."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from pydantic_core import from_json

from allocator.errors import InputError
from allocator.files import did_you_mean
from allocator.tables.header import folded
from allocator.tables.row import quoted
from migration import outbox, story
from migration.rules import is_guess, same_reading, standing
from migration.rules.model import Move, Point, Step
from migration.rules.regions import LDSOS
from migration.rules.tables import MIGRATION_SCENARIOS
from migration.rules.transfers import meter_kind
from migration.rules.turn import find
from migration.rules.uktime import day_of, stamp
from migration.store import Register
from migration.story import Record

GROUPS = ("supplier", "segment", "data_service")
_MIGRATION = ("mpan", *GROUPS)
_MESSAGE = ("seq", "at", "type", "mpan", "to", "code", "section")
# 11.1.2(1): the meters whose one reading must both close and open.
_REGISTER_READ = ("traditional", "smart NHH")
# An event that has since been put right and played is left out.
_STILL_SET_ASIDE = "FROM set_aside WHERE NOT EXISTS (SELECT * FROM seen WHERE seen.id = set_aside.id)"


class Report(NamedTuple):
    columns: tuple[str, ...]
    rows: Callable[[Register], Iterator[Record]]


def _moves(register: Register, *, reverse: bool | None = None) -> Iterator[tuple[Point, Move]]:
    for point in register.changed_points():
        for move in point.moves:
            if reverse in (None, move.route == "reverse"):
                yield point, move


def _about(point: Point, move: Move) -> Record:
    return {
        "mpan": str(point.mpan),
        "supplier": move.supplier,
        "segment": point.segment,
        "data_service": move.providers.get("DS"),
        "route": move.route,
        "effective": move.effective,
    }


def _initiated_forward(register: Register) -> Iterator[Record]:
    @lru_cache(maxsize=1024)
    def point_of(mpan: int) -> Point:
        return find(register.site(mpan) or [], mpan)

    overruled = _overruled(register)
    asked: Step | None = None
    for step in register.steps("rule = 'requested' OR (type = 'IF-032' AND kind = 'sent')"):
        if step.kind == "received":
            asked = step
        elif asked and asked.detail["scenario"] in MIGRATION_SCENARIOS:
            point = point_of(step.mpan)
            data_service = asked.detail["provider"] if asked.detail["service"] == "DS" else None
            result, code = overruled.get(
                asked.detail["id"], ("rejected" if step.code else "accepted", step.code)
            )
            if not data_service and result == "accepted":
                # A migration that only the real service accepted starts with its answer.
                before = [move for move in point.moves if move.started <= step.at and not step.code]
                after = [move for move in point.moves if move.started >= step.at]
                data_service = next((move.providers.get("DS") for move in before[-1:] + after), None)
            yield {
                **asked.detail,
                "mpan": str(step.mpan),
                "at": stamp(step.at),
                "segment": point.segment,
                "data_service": data_service,
                "result": result,
                "code": code or None,
            }


def _overruled(register: Register) -> dict[object, tuple[str, str]]:
    """The real service's result and code, by the id of each IF-031 that the rules judged otherwise."""
    results = {}
    query = (
        "SELECT (SELECT json_extract(detail, '$.id') FROM steps WHERE mpan = answer.mpan AND seq < answer.seq"
        " AND rule = 'requested'"
        " AND json_extract(detail, '$.service') = json_extract(answer.detail, '$.service')"
        " ORDER BY seq DESC), detail FROM steps answer WHERE rule = 'disagreement'"
    )
    for identity, text in register.db.execute(query):
        detail = from_json(text)
        if detail["type"] == "IF-032" and detail["rules"].startswith(("accepted", "rejected")):
            result, _, code = detail["logged"].partition(" ")
            results[identity] = result, code
    return results


def _disagreements(register: Register) -> Iterator[Record]:
    for step in register.steps("rule = 'disagreement'"):
        yield {"mpan": str(step.mpan), "at": stamp(step.at), **step.detail}


def _completed_forward(register: Register) -> Iterator[Record]:
    for point, move in _moves(register, reverse=False):
        for service, at in move.if036_sent.items():
            yield _about(point, move) | {
                "at": stamp(at),
                "service": service,
                "provider": move.providers[service],
            }


def _completed_reverse(register: Register) -> Iterator[Record]:
    for point, move in _moves(register, reverse=True):
        if move.outcome == "completed" and move.ended:
            yield _about(point, move) | {"at": stamp(move.ended), "old_supplier": move.old_supplier}


def _incomplete_reverse(register: Register) -> Iterator[Record]:
    for point in register.changed_points():
        live = [move for move in point.moves if move.outcome in ("under way", "completed")]
        if live and live[-1].route == "reverse" and live[-1].defaults:
            move = live[-1]
            yield _about(point, move) | {"outcome": move.outcome, "defaults": " ".join(move.defaults)}


def _incomplete_forward(register: Register) -> Iterator[Record]:
    today = day_of(register.clock or 0)
    for point in register.changed_points():
        if point.moves:
            move = point.moves[-1]
            if move.route != "reverse" and move.outcome != "completed" and move.effective <= today:
                outcome = "unanswered" if move.outcome == "under way" else move.outcome
                yield _about(point, move) | {"started": stamp(move.started), "outcome": outcome}


def _nhh_reading(register: Register) -> Iterator[Record]:
    for point, move in _moves(register):
        read = standing(move)
        if read or (move.outcome == "completed" and meter_kind(point, move) in _REGISTER_READ):
            closing, opening = (
                read[role].reading if role in read else None for role in ("closing", "opening")
            )
            result = "missing"
            if closing and opening:
                same = same_reading(closing, opening, may_be_part=point.segment == "smart")
                result = "match" if same else "mismatch"
            guessed = " ".join(role for role in sorted(read) if is_guess(read[role])) or None
            found = {"closing": closing, "opening": opening, "result": result, "guessed": guessed}
            yield _about(point, move) | found


def _windows(register: Register) -> Iterator[Record]:
    for step in register.steps("kind = 'flag'"):
        yield {"mpan": str(step.mpan), "at": stamp(step.at), "type": step.type, **step.detail}


def envelope_use(register: Register) -> Iterator[Record]:
    participants = register.participants()
    query = "SELECT * FROM starts WHERE migrations > 0 ORDER BY 1, 2, 3"
    for day, region, supplier, started in register.db.execute(query):
        ldso = participants.ldso(region)
        (envelope,) = register.db.execute(
            "SELECT min(envelope) FROM envelopes WHERE day = ? AND ldso IN (?, ?, ?) AND supplier = ?",
            (day, ldso, region, LDSOS.get(region), supplier),
        ).fetchone()
        excess = None if envelope is None else max(started - envelope, 0)
        yield {
            "date": day,
            "region": region,
            "ldso": ldso,
            "supplier": supplier,
            "started": started,
            "envelope": envelope,
            "excess": excess,
            "result": "no envelope" if excess is None else "over" if excess else "within",
        }


def _transfers(register: Register) -> Iterator[Record]:
    participants, today = register.participants(), story.today(register)
    for point in register.changed_points():
        for row in story.transfers(point, participants, today):
            yield {"mpan": str(point.mpan), **row}


def _overdue(register: Register) -> Iterator[Record]:
    return (row for row in _transfers(register) if row["state"] == "overdue")


def _messages(register: Register) -> Iterator[Record]:
    for message in map(from_json, outbox.lines(register)):
        yield {name: message.pop(name, None) for name in _MESSAGE} | {"detail": story.spelt_out(message)}


def basis(register: Register) -> str:
    """What any answer from the register rests on."""
    clock = register.clock
    said = "No event has been played yet." if clock is None else f"The register's time is {stamp(clock)}."
    (count,) = register.db.execute(f"SELECT count(*) {_STILL_SET_ASIDE}").fetchone()
    return said + (f" Events that it lacks, as they were set aside: {count:,}." if count else "")


def _set_aside(register: Register) -> Iterator[Record]:
    columns = REPORTS["set-aside"].columns
    query = f"SELECT {', '.join(columns)} {_STILL_SET_ASIDE} ORDER BY file, line"
    return (dict(zip(columns, row, strict=True)) for row in register.db.execute(query))


REPORTS = {
    "initiated-forward": Report(
        (*_MIGRATION, "at", "service", "provider", "scenario", "effective", "result", "code"),
        _initiated_forward,
    ),
    "completed-forward": Report((*_MIGRATION, "at", "route", "service", "provider"), _completed_forward),
    "completed-reverse": Report((*_MIGRATION, "at", "old_supplier", "effective"), _completed_reverse),
    "incomplete-reverse": Report((*_MIGRATION, "effective", "outcome", "defaults"), _incomplete_reverse),
    "nhh-reading": Report(
        (*_MIGRATION, "route", "effective", "closing", "opening", "result", "guessed"), _nhh_reading
    ),
    "incomplete-forward": Report(
        (*_MIGRATION, "route", "started", "effective", "outcome"), _incomplete_forward
    ),
    "windows": Report(("mpan", "at", "type", "sender", "window", "retry", "id"), _windows),
    "envelopes": Report(
        ("date", "region", "ldso", "supplier", "started", "envelope", "excess", "result"), envelope_use
    ),
    "transfers": Report(("mpan", *story.TRANSFER_COLUMNS), _transfers),
    "overdue": Report(("mpan", *story.TRANSFER_COLUMNS), _overdue),
    "disagreements": Report(
        ("mpan", "at", "type", "service", "logged", "rules", "followed", "id"), _disagreements
    ),
    "messages": Report((*_MESSAGE, "detail"), _messages),
    "set-aside": Report(("file", "line", "id", "cause", "text"), _set_aside),
}


def report_name(text: str) -> str:
    """The design's own titles, such as "Initiated Forward Migrations", are taken too."""
    for name in REPORTS:
        if folded(text) in (folded(name) + ending for ending in ("", "s", "migrations")):
            return name
    hint = did_you_mean(text[:40], REPORTS) or "."
    raise InputError(f"there is no report called {quoted(text)}{hint} The reports are {', '.join(REPORTS)}")


def totals(report: Report) -> Report:
    """The report's rows, counted by supplier, segment and data service, and by result where it has one."""
    if not set(GROUPS) <= set(report.columns):
        raise InputError("--totals is for the six reports that have a supplier, a segment and a data service")
    keys = (*GROUPS, *(name for name in ("service", "result", "outcome") if name in report.columns))

    def counted(rows: Iterable[Record]) -> Iterator[Record]:
        counts = Counter(tuple(row[key] for key in keys) for row in rows)
        for values in sorted(counts, key=lambda values: [str(value or "") for value in values]):
            yield {**dict(zip(keys, values, strict=True)), "count": counts[values]}

    return Report((*keys, "count"), lambda register: counted(report.rows(register)))
