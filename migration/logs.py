"""Message logs as one stream of events in order of time."""

import heapq
import io
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic_core import from_json

from allocator.errors import InputError
from allocator.files import MIB, detect_encoding, opener
from migration.events import parse_event
from migration.jsontext import MAX_CHARS, json_texts
from migration.rules.model import Event, Unexpected
from migration.rules.turn import Participants

MAX_BYTES = 4096 * MIB

# Time never goes back, so one mistyped year would put every later event out of order.
_LEAP_DAYS = 300
_LEAP = _LEAP_DAYS * 86400


@dataclass(slots=True)
class Entry:
    file: str
    line: int
    text: str
    event: Event | None
    id: str | None  # if that much could be read
    cause: str = ""  # why it is set aside


class Log:
    def __init__(self, path: Path, participants: Participants) -> None:
        self._file, self._participants = str(path), participants
        self._reopen = opener(path, MAX_BYTES)
        with self._reopen() as stream:
            self.size = stream.seek(0, io.SEEK_END)
            stream.seek(0)
            try:
                self._encoding = detect_encoding(stream, path)
            except InputError:
                # Damage to some lines must not cost the others.
                self._encoding = "utf-8-sig"
        with self._open() as text:
            head = text.read(65536)
        if "\0" in head.partition("\n")[0] or ("{" not in head and head.strip("[] \t\n\x1a")):
            raise InputError("holds neither JSON Lines events nor DIP messages", file=path)

    def first_time(self) -> int:
        with closing(self.entries()) as entries:
            return next((entry.event.at for entry in entries if entry.event), 0)

    def entries(self) -> Generator[Entry, None, None]:
        with self._open() as stream:
            parsed = (entry for line, text in json_texts(stream) for entry in self._parse(line, text))
            yield from _without_leaps(parsed)

    def _open(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(self._reopen(), self._encoding, errors="replace")

    def _parse(self, line: int, text: str) -> Iterator[Entry]:
        try:
            if "\ufffd" in text:
                raise ValueError("it holds bytes that are not text")
            value = from_json(text)
        except ValueError as error:
            cause = f"not valid JSON: {str(error).replace(' line 1 ', ' ')}"
            if len(text) >= MAX_CHARS - 1:
                cause = f"longer than the limit of {MAX_CHARS:,} characters"
            yield Entry(self._file, line, text, None, None, cause)
            return
        for record in value if isinstance(value, list) else (value,):
            try:
                event = parse_event(record, self._participants)
                yield Entry(self._file, line, text, event, event.id)
            except Unexpected as error:
                known = record.get("id") if isinstance(record, dict) else None
                yield Entry(self._file, line, text, None, None if known is None else str(known), str(error))


def _without_leaps(entries: Iterator[Entry]) -> Iterator[Entry]:
    """Refuses an event that is far later than both of its neighbours in the file."""
    held: deque[tuple[Entry, Event]] = deque()
    previous: int | None = None

    def release() -> Entry:
        nonlocal previous
        entry, event = held.popleft()
        if held and event.at - held[0][1].at > _LEAP:
            other = previous if previous is not None else held[-1][1].at if len(held) > 1 else event.at
            if event.at - other > _LEAP:
                cause = f"over {_LEAP_DAYS} days later than the events around it; is its year right?"
                return replace(entry, event=None, cause=cause)
        previous = event.at
        return entry

    for entry in entries:
        if entry.event is None:
            yield entry
            continue
        held.append((entry, entry.event))
        if len(held) > 2:
            yield release()
    while held:
        yield release()


def merged(logs: Sequence[Log]) -> Iterator[Entry]:
    """Earliest first, and of two at one time the earlier file's. A file is open only while its turn lasts."""
    if len(logs) == 1:
        yield from logs[0].entries()
        return
    readers = [log.entries() for log in logs]
    heap: list[tuple[int, int, Entry | None]] = [
        (log.first_time(), index, None) for index, log in enumerate(logs)
    ]
    heapq.heapify(heap)
    while heap:
        _, index, due = heapq.heappop(heap)
        if due:
            yield due
        for entry in readers[index]:
            if entry.event:
                heapq.heappush(heap, (entry.event.at, index, entry))
                break
            yield entry
