"""Reading back every request of a period, from the journal or from an access log."""

import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, Final, NamedTuple

from allocator.errors import InputError
from allocator.files import MIB, open_text
from gateway.journal._access_log import FORMAT
from gateway.journal._entries import MICROSECONDS, SENDER, Damaged, opened
from gateway.journal._sink import Gap
from gateway.journal._store import reading, store_path
from gateway.journal._unwritten import LOST

_LARGEST_ACCESS_LOG: Final = 4096 * MIB


class Arrival(NamedTuple):
    at: float
    sender: str
    user: str
    srv: str
    command_variant: int
    outcome: str
    reason: str


class Unreadable(NamedTuple):
    """A line that a full disk or a crash cut short, or a damaged batch."""

    where: str


Record = Arrival | Gap | Unreadable


def play_back(path: Path, start: float, end: float) -> Iterator[Record] | None:
    """None if the file is neither kind. The records come in no particular order."""
    if path.is_dir():
        return _journal(store_path(path), start, end)
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        head = stream.read(64 * 1024)
    if head.startswith(b"SQLite format 3\0"):
        return _journal(path, start, end)
    if head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1] == b"{" or path.suffix == ".jsonl":
        return _access_log(path, start, end)
    return None


def _journal(path: Path, start: float, end: float) -> Iterator[Record]:
    period = (start * MICROSECONDS, end * MICROSECONDS)
    with reading(path) as store:
        batches = "SELECT id, packed FROM batches JOIN entries USING (id) WHERE id >= ? AND start < ?"
        for number, packed in store.execute(batches, period):
            try:
                columns = opened(packed)
            except Damaged:
                yield Unreadable(f"batch {number}")
                continue
            for at, request_id, fate in zip(
                columns.arrivals, columns.request_ids, columns.fates, strict=True
            ):
                if start <= at < end:
                    user, srv, command_variant, _, outcome, reason = fate[:6]
                    yield Arrival(
                        at, request_id[SENDER].decode(), user, srv, command_variant, outcome, reason
                    )
        for first, last, *rest in store.execute("SELECT * FROM gaps WHERE start >= ? AND start < ?", period):
            yield Gap(first / MICROSECONDS, last / MICROSECONDS, *rest)


def _access_log(path: Path, start: float, end: float) -> Iterator[Record]:
    found = False
    with open_text(path, _LARGEST_ACCESS_LOG) as lines:
        for number, line in enumerate(lines, 1):
            if not (line := line.strip(", \t\r\n\ufeff\x1a")):
                continue
            try:
                fields = json.loads(line)
            except (ValueError, RecursionError):
                yield Unreadable(f"line {number}")
                continue
            # A container's log has the gateway's other lines among these.
            if isinstance(fields, dict) and "format" in fields:
                try:
                    record, found = _record(fields), True
                except ValueError as error:
                    raise InputError(f"line {number}: {error}", file=path) from None
                if start <= record[0] < end:
                    yield record
    if not found:
        raise InputError("has no line of a Fairgate access log: one JSON object to a line", file=path)


def _field(fields: dict[str, Any], name: str, kind: type, if_null: object = None) -> Any:
    if name not in fields:
        raise ValueError(f"{name} is missing")
    value = if_null if fields[name] is None else fields[name]
    if type(value) is not kind:
        wanted = {str: "text", int: "a whole number", bool: "true or false"}[kind]
        raise ValueError(f"{name} must be {wanted}, not {json.dumps(fields[name])[:60]}")
    return value


def _time(fields: dict[str, Any], name: str) -> float:
    text = _field(fields, name, str)
    try:
        if (moment := datetime.fromisoformat(text.strip())).tzinfo:
            return moment.timestamp()
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{name}: {text[:60]!r} is not a time with an offset, such as 2026-12-31T01:42:00Z")


def _record(fields: dict[str, Any]) -> Arrival | Gap:
    if _field(fields, "format", int) > FORMAT:
        raise ValueError(f"it is in format {fields['format']}, from a newer Fairgate, so upgrade this one")
    event, at, user = _field(fields, "event", str), _time(fields, "time"), _field(fields, "user", str, "")
    if event in ("thinned", LOST):
        kept_first, entries = _field(fields, "priority", bool), _field(fields, "entries", int)
        return Gap(at, _time(fields, "until"), user, kept_first, max(0, entries), event)
    if event != "request":
        raise ValueError(f"event: {event[:60]!r} is not request, thinned or {LOST}")
    sender, srv, outcome, reason = (
        _field(fields, n, str, "") for n in ("sender", "srv", "outcome", "reason")
    )
    return Arrival(at, sender, user, srv, _field(fields, "command_variant", int, -1), outcome, reason)
