"""Takes each second's requests to the store, on a thread, so that the disk never holds up traffic."""

import asyncio
import contextlib
import logging
import secrets
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable
from typing import Final, NamedTuple, Protocol

from allocator.errors import InputError
from allocator.store import Watch
from gateway.control import Control
from gateway.measuring._cluster import Node, SharedMeasures
from gateway.measuring._watcher import Watcher
from gateway.monthly import Batch, Samples, uk_day
from gateway.proxy import Route
from gateway.proxy.gate import Gate
from gateway.proxy.tally import Second
from gateway.runtime.logs import describe, log

_MOST_WAITING_BYTES: Final = 10_000_000  # while the disk is slow or full
_BYTES_FOR_A_ROUTE: Final = 300
_IDLE_SECONDS: Final = 1  # a gateway with no traffic still has the others' to store


class _Taken(NamedTuple):
    number: int
    day: int
    targets: dict[Route, bytearray]
    size: int


class _Host(Protocol):
    """All that the recorder may use of a gateway."""

    node: str
    gate: Gate
    control: Control
    listeners: list[Callable[[Second], None]]


class Recorder:
    def __init__(self, service: _Host, shared: SharedMeasures | None) -> None:
        self._service, self._shared, self.watcher = service, shared, Watcher()
        self._origin, self._number = secrets.token_hex(8), 0
        self._waiting: deque[_Taken] = deque()
        self._bytes = 0
        self._woken, self._stopping = asyncio.Event(), False
        self._samples: Samples | None = None
        self._watch = Watch(
            "measurement store", Samples.path(service.gate.config.storage.directory), self._close
        )
        service.control.stores.append(self._watch)

    def take(self, second: Second) -> None:
        if second.node != self._service.node or not (accepted := self.watcher.accepted):
            return
        self.watcher.accepted = {}
        if self._service.gate.config.measure.enabled:
            self._number += 1
            size = sum(map(len, accepted.values())) + _BYTES_FOR_A_ROUTE * len(accepted)
            self._waiting.append(_Taken(self._number, uk_day(second.at).toordinal(), accepted, size))
            self._bytes += size
            while self._bytes > _MOST_WAITING_BYTES and len(self._waiting) > 1:
                self._bytes -= self._waiting.popleft().size  # the store notices the missing number
            self._woken.set()

    async def run(self) -> None:
        while not self._stopping:
            await self._write()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_SECONDS):
                    await self._woken.wait()
            self._woken.clear()
        await self._write()
        await asyncio.to_thread(self._close)

    def stop(self) -> None:
        self._stopping = True
        self._woken.set()

    def _close(self) -> None:
        if self._samples:
            self._samples.close()
            self._samples = None

    async def _write(self) -> None:
        if not self._service.gate.config.measure.enabled:
            return
        taken, key, theirs, own = list(self._waiting), "", list[Batch](), list[Batch]()
        try:
            if self._shared:
                key, theirs = await self._shared.receive(*await asyncio.to_thread(self._own_key))
            await asyncio.to_thread(self._store, key, theirs, taken, own)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else describe(error)
            log(logging.ERROR, "measuring-failed", error=cause)
        while own and self._waiting and self._waiting[0].number <= own[-1].number:
            self._bytes -= self._waiting.popleft().size
        if self._shared:
            await self._shared.send(own)

    def _opened(self) -> Samples:
        self._samples = self._samples or Samples(self._service.gate.config.storage.directory)
        self._samples.tidy(uk_day(self._service.gate.wall_clock()).toordinal())
        return self._samples

    def _own_key(self) -> tuple[str, int]:
        with self._watch.using():
            samples = self._opened()
            return samples.key, samples.requests()

    def _store(self, key: str, theirs: list[Batch], taken: list[_Taken], own: list[Batch]) -> None:
        """Adds to `own` each batch that it has stored, even if a later one fails."""
        prepay_srvs = self._service.gate.config.measure.prepay_srvs
        with self._watch.using():
            samples = self._opened()
            if key and key != samples.key:
                if lost := samples.requests():
                    log(logging.WARNING, "measuring-begun-again", requests_lost=lost)
                samples.begin_again(key)
            for batch in theirs:
                samples.add(batch)
            for number, day, by_route, _ in taken:
                accepted = defaultdict[tuple[str, str], bytearray](bytearray)
                for route, targets in by_route.items():
                    accepted[route.sender, route.written_srv] += targets
                samples.add(batch := samples.sample(self._origin, number, day, accepted, prepay_srvs))
                own.append(batch)


@contextlib.asynccontextmanager
async def attach(service: _Host, node: Node | None) -> AsyncIterator[None]:
    recorder = Recorder(service, SharedMeasures(node, service.gate.config.cluster) if node else None)
    service.gate.lives.watchers.append(recorder.watcher.watch)
    service.listeners.append(recorder.take)
    running = asyncio.create_task(recorder.run())
    try:
        yield
    finally:
        recorder.stop()
        await running
