"""The journal's entries as JSON lines, for a log collector."""

import contextlib
import json
import os
import queue
import stat
import sys
import threading
from collections.abc import Iterator
from functools import lru_cache
from json.encoder import encode_basestring_ascii as quoted
from pathlib import Path
from typing import Final

from gateway.journal import _sink
from gateway.journal._entries import (
    METER,
    MICROSECONDS,
    SENDER,
    Batch,
    Entry,
    Fate,
    iso,
    opened,
    read_tags,
)
from gateway.journal._sink import Gap

FORMAT: Final = 1
_MOST_WAITING: Final = 256  # batches
_LAST_WRITE_SECONDS: Final = 2
_REMEMBERED: Final = 8192
_TAGGED: Final = {
    "client": _sink.CLIENT,
    "traceparent": _sink.TRACEPARENT,
    "x_request_id": _sink.X_REQUEST_ID,
}
_NOT_OF_THE_FATE: Final = ("time", "request_id", "sender", "meter", "wait_ms", "dsp_ms", *_TAGGED)
_NO_ID: Final = b'"request_id":null,"sender":null,"meter":null'


def _members(fields: dict[str, object]) -> bytes:
    return json.dumps(fields, separators=(",", ":"))[1:-1].encode()


@lru_cache(maxsize=_REMEMBERED)
def _of_fate(fate: Fate, node: str) -> bytes:
    fields = Entry(0, 0, 0, "", b"", fate).as_json() | {"node": node}
    return _members({name: value for name, value in fields.items() if name not in _NOT_OF_THE_FATE})


@lru_cache(maxsize=256)
def _of_tags(tags: bytes, certificate: str) -> bytes:
    found = read_tags(tags) | ({_sink.CLIENT: certificate} if certificate else {})
    values = (quoted(found[mark]) if mark in found else "null" for mark in _TAGGED.values())
    return '"client":{},"traceparent":{},"x_request_id":{}'.format(*values).encode()


@lru_cache(maxsize=256)
def _opening(second: int) -> bytes:
    return b'{"format":%d,"event":"request","time":"%b' % (FORMAT, iso(second * MICROSECONDS)[:19].encode())


def _entry_lines(node: str, batch: Batch) -> Iterator[bytes]:
    """What `Entry.as_json` gives, for a fraction of the cost: from parts that many entries share."""
    for at, wait, dsp_time, request_id, tags, fate in zip(*opened(batch.packed), strict=True):
        second, microsecond = divmod(round(at * MICROSECONDS), MICROSECONDS)
        ids = (request_id, request_id[SENDER], request_id[METER])  # only hexadecimal digits and punctuation
        yield b'%b.%06d+00:00",%b,%b,"wait_ms":%b,"dsp_ms":%b,%b}\n' % (
            _opening(second),
            microsecond,
            b'"request_id":"%b","sender":"%b","meter":"%b"' % ids if request_id else _NO_ID,
            _of_fate(fate, node),
            b"null" if wait < 0 else b"%.3f" % (wait * 1000),
            b"null" if dsp_time < 0 else b"%.3f" % (dsp_time * 1000),
            _of_tags(tags, fate.certificate),
        )


def _gap_lines(node: str, gaps: list[Gap]) -> Iterator[bytes]:
    for gap in gaps:
        start, end = iso(int(gap.start * MICROSECONDS)), iso(int(gap.end * MICROSECONDS))
        facts = {"user": gap.who or None, "priority": gap.kept_first, "entries": gap.entries, "node": node}
        yield b"{%b}\n" % _members(
            {"format": FORMAT, "event": gap.cause, "time": start, "until": end, **facts}
        )


class AccessLog:
    """It has its own thread, so that a blocked pipe holds up neither the journal nor the gateway's exit."""

    def __init__(self, destination: Path | str, megabytes: int) -> None:
        self._destination, self._most_file_bytes = destination, megabytes * 1_000_000 // 2
        self.problem: str | None = None
        self._waiting: queue.SimpleQueue[tuple[str, Batch | list[Gap]] | None] = queue.SimpleQueue()
        self._missed: Gap | None = None
        self._missing = threading.Lock()
        self._torn = False  # the last write ended in the middle of a line
        self._thread = threading.Thread(target=self._run, name="access-log", daemon=True)
        self._thread.start()

    def add(self, node: str, part: Batch | list[Gap]) -> None:
        if self._waiting.qsize() < _MOST_WAITING:
            self._waiting.put((node, part))
        else:
            self._miss(part, "it is not being read or written quickly enough")

    def close(self) -> None:
        self._waiting.put(None)
        self._thread.join(_LAST_WRITE_SECONDS)

    def _miss(self, part: Batch | list[Gap], problem: str) -> None:
        self.problem = problem
        gaps = part
        if isinstance(part, Batch):
            gaps = [Gap(part.start / MICROSECONDS, part.end / MICROSECONDS, "", False, part.entries, "lost")]
        with self._missing:
            if every := [gap for gap in (*gaps, self._missed) if isinstance(gap, Gap)]:
                starts, ends, _, _, entries, _ = zip(*every, strict=True)
                self._missed = Gap(min(starts), max(ends), "", False, sum(entries), "lost")

    def _run(self) -> None:
        while work := self._waiting.get():
            node, part = work
            with self._missing:
                missed, self._missed = [self._missed] if self._missed else [], None
            lines = _entry_lines(node, part) if isinstance(part, Batch) else _gap_lines(node, part)
            try:
                self._write(b"".join([*_gap_lines(node, missed), *lines]))
                self.problem = None
            except OSError as error:
                for unwritten in (missed, part):
                    self._miss(unwritten, error.strerror or str(error))

    def _make_room(self, file: Path, size: int) -> None:
        """A full file takes the place of the one before it. A link, a pipe or a device is left alone."""
        with contextlib.suppress(FileNotFoundError):
            if (
                stat.S_ISREG((status := file.lstat()).st_mode)
                and status.st_size + size > self._most_file_bytes
            ):
                file.replace(file.with_name(file.name + ".old"))
                self._torn = False

    def _write(self, data: bytes) -> None:
        # Opened each time, so that the file can be rotated by renaming it.
        if isinstance(self._destination, Path):
            self._destination.parent.mkdir(parents=True, exist_ok=True)
            self._make_room(self._destination, len(data))
            file = os.open(self._destination, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        else:
            file = os.dup(sys.stdout.fileno())
        try:
            data = b"\n" + data if self._torn else data
            while data:
                data = data[os.write(file, data) :]
                self._torn = bool(data)
        finally:
            os.close(file)
