"""D-flow files, as they cross the Data Transfer Network.

A file is lines of fields between bars. A ZHV line gives the flow, its parties and its time, a ZPT line ends
it with counts, and each line between starts with the code of its group. A flow is read twice: first to check
it against its trailer, so that no part of a damaged one is played, and then for its records.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TextIO

from allocator import warn
from allocator.tables.dates import UK
from allocator.tables.row import quoted
from migration._sources import Found
from migration.rules.service import HANDLERS

_LONGEST_LINE = 65_536
_MOST_REGISTERS = 10_000
_FLOW = re.compile(r"(D\d{4})\d{3}", re.ASCII)
_CORE = re.compile(r"\d{13}", re.ASCII)


class Layout(NamedTuple):
    """The group that names an MPAN and the field that does so, then any groups of meters and registers."""

    group: str
    position: int = 1
    meter: str = ""
    register: str = ""


# Each was checked against a public sample. In any other flow, the first 13-digit field shows the layout.
LAYOUTS = {
    "D0010": Layout("026", meter="028", register="030"),
    "D0086": Layout("196", meter="197", register="198"),
    "D0019": Layout("ZIN", 3),
    "D0036": Layout("101"),
    "D0149": Layout("280"),
    "D0150": Layout("288"),
    "D0268": Layout("01A"),
}


class Line(NamedTuple):
    number: int
    text: str
    fields: list[str]

    def at(self, position: int) -> str:
        return self.fields[position] if position < len(self.fields) else ""


@dataclass
class _Flow:
    """What the first reading finds, from one ZHV to its ZPT."""

    header: Line
    name: str
    layout: Layout | None
    groups: int = 0
    mpans: int = 0
    ended: bool = False
    fault: tuple[Line, str] | None = None
    common: dict[str, Any] = field(default_factory=dict)

    def refuse(self, line: Line, cause: str) -> None:
        self.fault = self.fault or (line, cause)

    def id(self, number: int) -> str:
        """A file's ID is its sender's own, and may come round again, so it is not enough alone."""
        return ":".join((self.name, *map(self.header.at, (4, 6, 7, 1)), str(number)))


def is_flow(head: str) -> bool:
    return head.lstrip().upper().startswith("ZHV|")


def records(reopen: Callable[[], TextIO], file: str) -> Iterator[Found]:
    with reopen() as ahead, reopen() as behind:
        checked = _checked(_lines(ahead), file)
        reader: _Reader | None = None
        for line in _lines(behind):
            if line.fields[0] == "ZHV":
                flow, reader = next(checked), None
                if flow.fault:
                    where, cause = flow.fault
                    yield Found(
                        where.number, where.text, {"id": flow.id(1)}, f"{cause}; none of the flow is read"
                    )
                elif flow.name not in HANDLERS:
                    warn(f"the register does not track {flow.name}, so the flow is passed over", file=file)
                elif flow.layout:
                    reader = _Reader(flow, flow.layout)
                    if flow.name == "D0205":
                        warn(
                            "a D0205's agents and settlement details are not read from a flow file", file=file
                        )
            elif reader:
                yield from reader.take(line)


def _lines(stream: TextIO) -> Iterator[Line]:
    number = 0
    while text := stream.readline(_LONGEST_LINE):
        number += 1
        if text := text.strip(" \t\r\n\x1a\ufeff"):
            yield Line(number, text, [each.strip() for each in text.upper().split("|")])


def _checked(lines: Iterator[Line], file: str) -> Iterator[_Flow]:
    flow = _begin(last := next(lines))
    for line in lines:
        if line.fields[0] == "ZHV":
            yield _finished(flow, last)
            flow = _begin(line)
        elif flow.ended:
            flow.refuse(line, "there is more after the ZPT trailer")
        elif line.fields[0] == "ZPT":
            _check_trailer(flow, line, file)
        else:
            flow.groups += 1
            if flow.layout is None:
                found = (
                    Layout(line.fields[0], at) for at, text in enumerate(line.fields) if _CORE.fullmatch(text)
                )
                flow.layout = next(found, None)
            flow.mpans += flow.layout is not None and line.fields[0] == flow.layout.group
        last = line
    yield _finished(flow, last)


def _begin(header: Line) -> _Flow:
    named = _FLOW.fullmatch(header.at(2))
    name = named[1] if named else ""
    flow = _Flow(header, name, LAYOUTS.get(name))
    if not named:
        flow.refuse(
            header, f"the ZHV header has {quoted(header.at(2))} for a flow and version such as D0010002"
        )
    elif not (header.at(4) and header.at(6)):
        flow.refuse(header, "the ZHV header does not name both its sender and its recipient")
    elif (created := _moment(header.at(7))) is None:
        flow.refuse(header, f"the ZHV header has {quoted(header.at(7))} for a time written YYYYMMDDhhmmss")
    else:
        flow.common = {"at": created.isoformat(), "type": name, "from": header.at(4), "to": header.at(6)}
        flow.common |= {"from_role_code": header.at(3), "to_role_code": header.at(5)}
        flow.common["supplier" if header.at(3) == "X" else "provider"] = header.at(4)
    return flow


def _moment(text: str) -> datetime | None:
    try:
        return datetime.strptime(text, "%Y%m%d%H%M%S").replace(tzinfo=UK) if len(text) == 14 else None
    except ValueError:
        return None


def _check_trailer(flow: _Flow, trailer: Line, file: str) -> None:
    flow.ended = True
    identity, groups, flows = trailer.at(1), trailer.at(2), trailer.at(4)
    if identity != flow.header.at(1):
        flow.refuse(
            trailer, f"the ZPT trailer is for file {quoted(identity)}, not {quoted(flow.header.at(1))}"
        )
    elif not _says(groups, flow.groups):
        flow.refuse(trailer, f"the ZPT trailer counts {quoted(groups)} groups, but there are {flow.groups:,}")
    elif flows and not _says(flows, flow.mpans) and flow.name in HANDLERS and flow.mpans:
        cause = f"the ZPT trailer counts {quoted(flows)} flows, but there are {flow.mpans:,} MPAN groups"
        # Elsewhere the MPAN's group may not be the outermost, which is the one that the trailer counts.
        if flow.name in LAYOUTS and flow.name != "D0019":
            flow.refuse(trailer, cause)
        else:
            warn(cause, file=file, row=trailer.number)


def _says(text: str, count: int) -> bool:
    return bool(text) and text.lstrip("0") == str(count).lstrip("0")


def _finished(flow: _Flow, last: Line) -> _Flow:
    if not flow.ended:
        flow.refuse(last, "there is no ZPT trailer, so the file may have been cut short")
    elif flow.groups and not flow.mpans and flow.name in HANDLERS:
        flow.refuse(flow.header, f"no MPAN is found in this {flow.name}")
    return flow


class _Reader:
    """Gathers the lines under each MPAN, and gives its records when the next begins."""

    def __init__(self, flow: _Flow, layout: Layout) -> None:
        self._flow, self._layout, self._count = flow, layout, 0
        self._lines: list[Line] = []

    def take(self, line: Line) -> Iterator[Found]:
        layout, group = self._layout, line.fields[0]
        if group in (layout.group, "ZPT"):
            if self._lines:
                yield from self._readings() if layout.meter else [self._found({})]
            self._lines = [line]
        elif group and group in (layout.meter, layout.register) and len(self._lines) <= _MOST_REGISTERS:
            self._lines.append(line)

    def _found(self, fields: dict[str, Any], cause: str = "") -> Found:
        self._count += 1
        first = self._lines[0]
        identity = {"id": self._flow.id(self._count), "mpan": first.at(self._layout.position)}
        text = "\n".join(line.text for line in self._lines)
        return Found(first.number, text, self._flow.common | identity | fields, cause)

    def _readings(self) -> Iterator[Found]:
        """One for each type of reading and day, as a meter exchange has both a final and an initial."""
        first, *rest = self._lines
        if first.fields[0] != self._layout.group or (rest and rest[0].fields[0] != self._layout.meter):
            yield self._found({}, "a register reading has no MPAN or no meter above it")
            return
        if len(rest) >= _MOST_REGISTERS:
            yield self._found({}, f"the MPAN has more than the limit of {_MOST_REGISTERS:,} readings")
            return
        taken: defaultdict[tuple[str, str], list[tuple[Line, Line]]] = defaultdict(list)
        meter = first
        for line in rest:
            if line.fields[0] == self._layout.meter:
                meter = line
            else:
                taken[meter.at(2), line.at(2)[:8]].append((meter, line))
        if not taken:
            yield self._found({"reading_type": ""})
        for (kind, day), registers in taken.items():
            meters = list(dict.fromkeys(meter.at(1) for meter, _ in registers))
            several = len({line.at(1) for _, line in registers}) < len(registers) and len(meters) > 1
            reading = {f"{meter.at(1)}/" * several + line.at(1): line.at(3) for meter, line in registers}
            failed = first.at(2) == "F" or any(line.at(6) == "F" for _, line in registers)
            fields = {"reading": reading, "reading_type": kind, "read_on": day, "meter": " ".join(meters)}
            yield self._found(fields | {"suspect": failed})
