"""One JSON object as an event, or the reason that it is not one."""

import os
import re
from collections.abc import Callable
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, TypeVar

from allocator.errors import InputError
from allocator.files import did_you_mean
from allocator.tables.dates import DATE_ORDER_VARIABLE, parse_date, parse_moment
from allocator.tables.header import folded
from allocator.tables.row import quoted
from migration import dip
from migration.rules.model import Event, Unexpected
from migration.rules.service import HANDLERS
from migration.rules.tables import GATES, LEGACY_DETAILS, OUTGOING_AGENT, READINGS
from migration.rules.transfers import FLOWS
from migration.rules.turn import Participants
from migration.rules.uktime import DAY, instant
from migration.values import DETAIL_ALIASES, parse_detail, parse_mpan, parse_name

Value = TypeVar("Value")

YEARS = range(2000, 2100)
MAX_ID_LENGTH = 200

_TYPES = {folded(name): name for name in HANDLERS}
_DETAILS = {folded(alias): name for name in LEGACY_DETAILS for alias in (name, *DETAIL_ALIASES.get(name, ()))}
_ANSWERS = {
    **dict.fromkeys(("true", "yes", "a", "1"), True),
    **dict.fromkeys(("false", "no", "r", "0"), False),
}
_ROLES = {
    **dict.fromkeys(("opening", "open", "opens", "initial"), "opening"),
    **dict.fromkeys(("closing", "close", "closes", "final"), "closing"),
}
_NUMBER = re.compile(r"\d{1,15}(\.\d{1,9})?")


def parse_event(record: object, participants: Participants) -> Event:
    if not isinstance(record, dict):
        raise Unexpected("an event must be a JSON object")
    if "type" not in record:
        if "payload" in record or "CommonBlock" in record:
            record = dip.flatten(record.get("payload", record), participants)
        else:
            record = {key.strip().lower(): value for key, value in record.items()}
    event = Event(
        _field(record, "id", _id),
        _field(record, "at", parse_instant),
        _field(record, "type", _type),
        _field(record, "mpan", parse_mpan),
    )
    if event.type == "IF-031":
        event.supplier = _field(record, "supplier", parse_name)
        event.service = _field(record, "service", _service)
        event.provider = _field(record, "provider", parse_name)
        event.scenario = _field(record, "scenario", parse_name)
        event.effective = _field(record, "effective", _date)
    elif event.type == "IF-034":
        event.service = _field(record, "service", _service)
        event.accepted = _field(record, "accepted", _answer)
        event.provider = _optional_name(record, "provider")
    elif event.type == "CSS-PENDING":
        event.supplier = _field(record, "supplier", parse_name)
        event.effective = _field(record, "effective", _date)
    elif event.type == "D0205":
        event.supplier = _field(record, "supplier", parse_name)
        event.details = _details(record)
    elif event.type in GATES:
        event.supplier, event.provider = (
            _optional_name(record, "supplier"),
            _optional_name(record, "provider"),
        )
    elif event.type in FLOWS:
        event.to = _optional_name(record, "to")
        if event.type in READINGS or "reading" in record:
            event.reading, event.role = _reading(record), _role(record)
    return event


@lru_cache(maxsize=4096)
def parse_instant(text: str) -> int:
    moment = parse_moment(text, _date_order)
    _check_year(moment)
    return int(moment.timestamp())


def parse_until(text: str) -> int:
    """A time, or the last second of a day."""
    try:
        return parse_instant(text) if ":" in text else instant(_date(text) + DAY) - 1
    except ValueError as error:
        raise InputError(f"--until {quoted(text)} {error}") from None


def _field(record: dict[str, Any], name: str, parse: Callable[[str], Value]) -> Value:
    value = record.get(name)
    if type(value) is not str:
        if value is None:
            raise Unexpected(f"{name} is missing")
        if isinstance(value, dict | list):
            raise Unexpected(f"{name} must be a single value")
        value = str(value)
    try:
        return parse(value.strip())
    except ValueError as error:
        raise Unexpected(f"{name} {quoted(value)} {error}") from None


def _optional_name(record: dict[str, Any], name: str) -> str:
    return _field(record, name, parse_name) if record.get(name) else ""


def _id(text: str) -> str:
    if not 0 < len(text) <= MAX_ID_LENGTH:
        raise ValueError(f"must have 1 to {MAX_ID_LENGTH} characters")
    return text


@lru_cache(maxsize=256)
def _type(text: str) -> str:
    if folded(text) not in _TYPES:
        raise ValueError(f"is not an event that the register knows{did_you_mean(text[:40], HANDLERS)}")
    return _TYPES[folded(text)]


def _service(text: str) -> str:
    if text.upper() not in OUTGOING_AGENT:
        raise ValueError("is neither MS nor DS")
    return text.upper()


def _answer(text: str) -> bool:
    if text.lower() not in _ANSWERS:
        raise ValueError("is neither true nor false")
    return _ANSWERS[text.lower()]


def _date_order() -> str | None:
    stated = os.environ.get(DATE_ORDER_VARIABLE, "").lower()
    return stated if stated in ("dmy", "mdy") else None


def _check_year(day: date) -> None:
    if day.year not in YEARS:
        raise ValueError(f"is not in the years {YEARS[0]} to {YEARS[-1]}")


@lru_cache(maxsize=4096)
def _date(text: str) -> date:
    day = parse_date(text, _date_order)
    _check_year(day)
    return day


def _details(record: dict[str, Any]) -> dict[str, str]:
    """Agents and settlement details, beside the other fields or grouped in objects such as `agents`."""
    details: dict[str, str] = {}
    for group in (record, *(value for value in record.values() if isinstance(value, dict))):
        for key, value in group.items():
            name = _DETAILS.get(folded(key))
            if name and value not in (None, "") and not isinstance(value, dict):
                details[name] = _field(group, key, partial(parse_detail, name))
    return details


def _reading(record: dict[str, Any]) -> str:
    """The registers in one spelling, so that 1200, "01200" and 1200.0 are the same reading."""
    reading = record.get("reading")
    if isinstance(reading, dict) and reading:
        return " ".join(f"{name}={_field(reading, name, _register)}" for name in sorted(reading))
    values = reading if isinstance(reading, list) and reading else [reading]
    return " ".join(_field({"reading": value}, "reading", _register) for value in values)


def _register(text: str) -> str:
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a meter reading: write it like 12345.6")
    return f"{Decimal(text).normalize():f}"


def _role(record: dict[str, Any]) -> str:
    """Logs name this field in many ways, so it is known by its value."""
    said = {_ROLES.get(str(value).strip().lower()) for key, value in record.items() if key != "id"} - {None}
    for key, role in _ROLES.items():
        if isinstance(record.get(key), bool):
            said.add(role if record[key] else "closing" if role == "opening" else "opening")
    if len(said) != 1:
        raise Unexpected('say whether the reading opens or closes, with "role": "opening" or "closing"')
    return str(said.pop())
