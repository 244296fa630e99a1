"""Takes entries from the sink to the store, on a thread, so that the disk never holds up traffic."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import Final, Protocol

from prometheus_client import CollectorRegistry, Counter

from allocator.errors import InputError
from allocator.store import Watch
from gateway.control import Control
from gateway.journal._access_log import AccessLog
from gateway.journal._entries import Batch, Loose
from gateway.journal._seconds import Counted, Summary
from gateway.journal._sink import Gap, Sink
from gateway.journal._store import KIND, store_path
from gateway.journal._unwritten import LOST, Unwritten
from gateway.journal._writer import Writer
from gateway.proxy.gate import Gate
from gateway.proxy.tally import Second
from gateway.runtime import post_notice
from gateway.runtime.logs import log

# What may wait in memory: loose while a write is stuck, and packed while writes fail.
_MOST_LOOSE_ENTRIES: Final = 200_000
_MOST_LOOSE_SECONDS: Final = 100
_MOST_PACKED_BYTES: Final = 32_000_000
_MOST_PACKED_SECONDS: Final = 3600
_FLUSH_SECONDS: Final = 1


class Host(Protocol):
    """All that the recorder may use of a gateway."""

    node: str
    gate: Gate
    control: Control
    registry: CollectorRegistry
    notices: dict[str, str]
    listeners: list[Callable[[Second], None]]


class Recorder:
    def __init__(self, service: Host) -> None:
        gate = service.gate
        self._service, self._settings = service, gate.config.journal
        self.path = store_path(gate.config.storage.directory)
        self._watch = Watch(KIND.name, self.path, self._close_store)
        service.control.stores.append(self._watch)
        self.sink = Sink(self._settings.refusals_per_second, gate.wall_clock)
        self.open_second = int(gate.wall_clock())  # the first whose counts have not been taken
        self._latest_entry = 0
        self._loose: Unwritten[Loose] = Unwritten(_MOST_LOOSE_ENTRIES)
        self._counted: deque[Counted] = deque(maxlen=_MOST_LOOSE_SECONDS)
        self._writing: asyncio.Task[None] | None = None
        # Only the thread touches these.
        self._packed: Unwritten[Batch] = Unwritten(_MOST_PACKED_BYTES)
        self._summaries: deque[Summary] = deque(maxlen=_MOST_PACKED_SECONDS)
        self._writer: Writer | None = None
        where, most = self._settings.access_log, self._settings.access_log_megabytes
        self._access_log = AccessLog(where, most) if where else None

        name, registry = "fairgate_journal_", service.registry
        self._failures = Counter(name + "write_failures", "Writes that failed.", registry=registry)
        not_kept = Counter(name + "entries_not_kept", "Entries never stored.", ["cause"], registry=registry)
        self._thinned, self._lost = not_kept.labels("thinned"), not_kept.labels(LOST)
        self._name_clients()

    @property
    def name(self) -> str | None:
        """The journal's, once it has been opened."""
        return writer.name if (writer := self._writer) else None

    def take_second(self, second: Second) -> None:
        is_own = second.node == self._service.node
        # Rejections and mode `off` make entries and no counts.
        if second.counts or (is_own and (any(self.sink.entries) or self._latest_entry >= second.at)):
            state = (second.available, second.mode, second.dsp_state)
            self._counted.append(Counted(second.at, second.node, *state, second.counts))
        if is_own:
            self.open_second = int(self._service.gate.wall_clock())

    async def wait_and_write(self) -> None:
        await asyncio.sleep(1)
        self._collect()
        self.sink.next_second()
        self._name_clients()
        self._start_writing()

    async def flush(self, seconds: float | None = _FLUSH_SECONDS) -> bool:
        """Whether every entry so far is in the store, after waiting this long for each of two writes."""
        self._collect()
        for _ in range(2):
            was_busy = self._writing is not None and not self._writing.done()
            done, _ = await asyncio.wait([self._start_writing()], timeout=seconds)
            if not was_busy or not done:
                break
        return bool(done) and not self._watch.failure

    async def close(self) -> None:
        await self.flush(None)
        for part in (self._writer, self._access_log):
            if part:
                await asyncio.to_thread(part.close)

    def _close_store(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

    def _name_clients(self) -> None:
        identity = self._service.gate.config.identity
        self.sink.name_clients_by(identity.header if identity.source == "header" else None)

    def _collect(self) -> None:
        entries, gaps = self.sink.take()
        parts = [Loose(bool(kept_first), values) for kept_first, values in enumerate(entries) if values]
        if parts:
            self._latest_entry = int(self._service.gate.wall_clock())
        self._thinned.inc(sum(gap.entries for gap in gaps))
        self._lost.inc(self._loose.add(parts, gaps))

    def _start_writing(self) -> asyncio.Task[None]:
        if self._writing is None or self._writing.done():
            self._writing = asyncio.create_task(self._write())
        return self._writing

    async def _write(self) -> None:
        service, work = self._service, (list(self._loose), self._loose.gaps, list(self._counted))
        self._loose.clear()
        self._counted.clear()
        try:
            await asyncio.to_thread(self._store, service.node, *work, service.gate.wall_clock())
        except InputError as error:
            self._failures.inc()
            log(logging.ERROR, "journal-failed", error=str(error))
        if problem := (self._access_log and self._access_log.problem) or "":
            log(logging.ERROR, "access-log-failed", error=problem)
        post_notice(service.notices, "access-log", problem and f"The access log is losing lines: {problem}.")

    def _store(
        self, node: str, loose: list[Loose], gaps: list[Gap], counted: list[Counted], now: float
    ) -> None:
        batches = [batch for part in loose for batch in part.batches()]
        if self._access_log:
            for batch in batches:
                self._access_log.add(node, batch)
            if gaps:
                self._access_log.add(node, gaps)
        self._lost.inc(self._packed.add(batches, gaps))
        self._summaries.extend(second.summary() for second in counted)
        with self._watch.using():
            self._writer = self._writer or Writer(self.path, self._settings)
            self._writer.add(node, self._packed, self._packed.gaps, self._summaries, now)
            self._packed.clear()
            self._summaries.clear()
            self._writer.shrink()
