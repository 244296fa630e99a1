"""A made-up journal of any size, on which the benchmark times `trace`."""

import random
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Final

from gateway.admission import terms
from gateway.config import JournalSettings
from gateway.journal import _sink
from gateway.journal._entries import Batch, Loose
from gateway.journal._seconds import Counted, Summary
from gateway.journal._writer import Writer
from gateway.proxy.tally import Key

_METERS: Final = 35_000_000


def _eui(number: int) -> str:
    return number.to_bytes(8).hex("-").upper()


def _second(at: int, count: int, users: int, rng: random.Random) -> tuple[list[Batch], Summary, str]:
    """A second of traffic, and its first RequestID. A few users send most, and the first is refused."""
    sink, counts, first = _sink.Sink(count, time.time), Counter[Key](), ""
    for index in range(count):
        number, is_priority = int(users * rng.random() ** 3), index % 12 == 1
        user, meter = f"U{number}", _eui(0x00DB << 48 | rng.randrange(_METERS))
        request_id = f"{_eui(number)}:{meter}:{rng.getrandbits(40)}"
        srv, lane, outcome = (
            ("2.2", terms.PRIORITY, terms.PRIORITY)
            if is_priority
            else ("4.8.1", "ordinary", terms.ALLOCATION)
        )
        reason, status, retry_after, dsp_time = "", 200, -1, rng.random() / 5
        if number == 0 and not is_priority:
            outcome, reason, status, retry_after, dsp_time = (
                terms.THROTTLED,
                terms.ALLOCATION_EXCEEDED,
                503,
                1,
                -1,
            )
        own = (at + index / count, rng.random() / 5000, dsp_time, request_id.encode(), b"")
        fate = (user, _sink.kind(srv, 1, lane), outcome, reason, status, 28, retry_after)
        sink.add(is_priority, (*own, _sink.fate(*fate, f"10.0.0.{number}", "", "")))
        counts[user, srv, outcome, reason] += 1
        first = first or request_id
    parts = [Loose(bool(kept_first), values) for kept_first, values in enumerate(sink.entries)]
    summary = Counted(at, "bench", 2250, "enforce", "healthy", counts).summary()
    return [batch for part in parts for batch in part.batches()], summary, first


def write_sample(path: Path, entries: int, per_second: int, users: int) -> tuple[int, str]:
    """As a gateway writes it, a second at a time. Gives the first second and the first RequestID."""
    rng, now, seconds = random.Random(1), int(time.time()), -(-entries // per_second)
    start, oldest = now - seconds, ""
    with closing(Writer(path, JournalSettings(max_megabytes=100_000))) as writer:
        step = max(1, 50_000 // per_second)
        for since in range(start, now, step):
            batches, summaries, ids = zip(
                *(_second(at, per_second, users, rng) for at in range(since, min(now, since + step))),
                strict=True,
            )
            writer.add("bench", (batch for each in batches for batch in each), [], summaries, now)
            oldest = oldest or ids[0]
    return start, oldest
