"""JSON lines on standard error, rate-limited by event so that a flood cannot fill a disk."""

import contextlib
import json
import logging
import logging.handlers
import os
import queue
import select
import threading
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Final

_LONGEST_VALUE: Final = 2000
_MOST_EVENTS: Final = 256
_STANDARD_OUTPUT: Final = 1
_STANDARD_ERROR: Final = 2
_logger: Final = logging.getLogger("fairgate")


class Ration:
    """So many lines a minute for each event. The next line that is let through says how many were not."""

    def __init__(self, lines_per_minute: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.lines_per_minute, self._clock = lines_per_minute, clock
        self._minute = 0
        self._written: dict[str, int] = {}
        self._suppressed: dict[str, int] = {}

    def take(self, event: str) -> int | None:
        """None to stay silent, or else the number of lines suppressed since this event's last."""
        minute = int(self._clock() // 60)
        if minute != self._minute:
            self._minute, self._written = minute, {}
        if event not in self._written and len(self._written) >= _MOST_EVENTS:
            return None
        written = self._written.get(event, 0)
        if written >= self.lines_per_minute:
            self._suppressed[event] = self._suppressed.get(event, 0) + 1
            return None
        self._written[event] = written + 1
        return self._suppressed.pop(event, 0)


_ration: Final = Ration(30)


def log(level: int, event: str, *, ration_by: str = "", **fields: object) -> None:
    """`event` is a fixed name. Anything that varies belongs in the fields.

    Each value of `ration_by`, of which there must be few, has a ration of its own.
    """
    # Rationed before a record is made, which costs as much as refusing a request.
    if _logger.isEnabledFor(level) and (suppressed := _ration.take(event + ration_by)) is not None:
        _logger.log(level, event, extra={"fields": fields, "suppressed": suppressed})


def configure(level: str, lines_per_minute: int) -> None:
    _logger.setLevel(level.upper())
    _ration.lines_per_minute = lines_per_minute


class _JsonQueue(logging.handlers.QueueHandler):
    def emit(self, record: logging.LogRecord) -> None:
        fields = getattr(record, "fields", None)
        event, suppressed = record.msg, getattr(record, "suppressed", None)
        if fields is None:  # from a library, whose messages may quote a request's headers
            event, suppressed = record.name, _ration.take(record.name)
            fields = {"message": record.getMessage().partition("\n")[0]}
            if record.exc_info and record.exc_info[1]:
                fields["error"] = describe(record.exc_info[1])
        if suppressed is None:
            return
        at = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"at": at, "level": record.levelname.lower(), "event": event}
        line |= {k: v[:_LONGEST_VALUE] if isinstance(v, str) else v for k, v in fields.items()}
        if suppressed:
            line["suppressed"] = suppressed
        with contextlib.suppress(queue.Full):
            self.enqueue(logging.makeLogRecord({"msg": json.dumps(line, default=str)}))


def describe(error: BaseException) -> str:
    """An exception's type and where it was raised, without its message."""
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    place = f" at {frame.tb_frame.f_code.co_filename}:{frame.tb_lineno}" if frame else ""
    return type(error).__name__ + place


def _write_out(lines: queue.Queue[logging.LogRecord | None]) -> None:
    """Straight to the descriptor: Python's exit waits for the locks of a handler and of `sys.stderr`."""
    while record := lines.get():
        data = f"{record.msg}\n".encode()
        with contextlib.suppress(OSError):
            while data:
                try:
                    data = data[os.write(_STANDARD_ERROR, data) :]
                except BlockingIOError:
                    select.select([], [_STANDARD_ERROR], [])
        lines.task_done()


def reopener() -> Callable[[], None]:
    """What it returns opens again, by the names that they have now, any files that the two streams go to.

    Only Linux tells those names. The access log's own file needs none of this, as each write opens it.
    """
    names = {}
    for stream in (_STANDARD_OUTPUT, _STANDARD_ERROR):
        with contextlib.suppress(OSError):
            if os.path.isfile(name := os.readlink(f"/proc/self/fd/{stream}")):
                names[stream] = name

    def reopen() -> None:
        for stream, name in names.items():
            try:
                file = os.open(name, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
            except OSError as error:
                log(logging.ERROR, "log-not-reopened", file=name, error=error.strerror)
            else:
                os.dup2(file, stream)
                os.close(file)
                log(logging.INFO, "log-reopened", file=name)

    return reopen


@contextlib.contextmanager
def to_standard_error() -> Iterator[None]:
    """A thread does the writing, so that a blocked pipe or disk can stop neither traffic nor the exit."""
    lines: queue.Queue[logging.LogRecord | None] = queue.Queue(1000)
    handler = _JsonQueue(lines)
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    threading.Thread(target=_write_out, args=[lines], name="log", daemon=True).start()
    try:
        yield
    finally:
        deadline = time.monotonic() + 2
        while lines.unfinished_tasks and time.monotonic() < deadline:
            time.sleep(0.01)
        if not lines.unfinished_tasks:  # or else whatever is logged later must not reach standard error
            logging.captureWarnings(False)
            logging.getLogger().removeHandler(handler)
            lines.put(None)
