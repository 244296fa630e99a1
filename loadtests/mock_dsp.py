"""A stand-in for the DSP. It answers every Service Request, and past its capacity slows and then fails."""

import asyncio
import contextlib
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from typing import Final

from aiohttp import web

from gateway.duis import Header, NotDuis, read_header
from gateway.runtime.addresses import Address
from loadtests import _failures
from loadtests._answers import Answers
from loadtests._answers import pre_command as pre_command
from loadtests._dsp_model import Answer
from loadtests._dsp_model import DspSettings as DspSettings
from loadtests._dsp_model import parse_spell as parse_spell
from loadtests._failures import parse_shares as parse_shares
from loadtests._http import read_body, serving
from loadtests._live_model import LiveModel
from loadtests._meters import Meters

LONGEST_WAIT_SECONDS: Final = 1.0


class Queue:
    """A second's capacity may come at once. More waits its turn, and fails if the turn is too far off."""

    def __init__(self, capacity: float) -> None:
        self._each_seconds = 1 / capacity
        self._clear_at = float("-inf")

    def join(self, now: float) -> float | None:
        """Seconds to wait, or None to fail."""
        clear_at = max(self._clear_at, now) + self._each_seconds
        wait = max(0.0, clear_at - now - 1)
        if wait > LONGEST_WAIT_SECONDS:
            return None
        self._clear_at = clear_at
        return wait


class MockDsp:
    """`failures` gives the share of requests that meet each failure of docs/retry-lab.md.

    `model`, a scenario's `dsp`, takes the place of `capacity` and the latency. Its timetable runs from
    the first request. Each meter's response is posted to `respond_to`.
    """

    def __init__(
        self,
        capacity: float | None = None,
        latency_seconds: float = 0,
        *,
        failures: Mapping[str, float] | None = None,
        seed: int = 1,
        model: DspSettings | None = None,
        respond_to: str | None = None,
    ) -> None:
        self._meters = None if respond_to is None else Meters(respond_to, seed)
        self._model = model and LiveModel(model, seed)
        self._answers, self._failures = Answers(), _failures.Chances(failures or {}, seed)
        self._queue = Queue(capacity) if capacity else None
        self._latency_seconds = latency_seconds
        self.counts: Counter[str] = Counter(answered=0, failed=0, invalid=0)

    @contextlib.asynccontextmanager
    async def running(self, address: Address, tls: ssl.SSLContext | None = None) -> AsyncIterator[Address]:
        meters = self._meters.running() if self._meters else contextlib.nullcontext()
        async with meters, serving(self._answer, address, "the mock DSP", tls) as bound:
            yield bound

    async def _take_turn(self, header: Header) -> Answer:
        """Waits for as long as the DSP would take over a request."""
        if self._model:
            return await self._model.answer(header)
        wait = self._queue.join(time.monotonic()) if self._queue else 0.0
        if wait is None:
            return Answer(503)
        if wait or self._latency_seconds:
            await asyncio.sleep(wait + self._latency_seconds)
        return Answer(200)

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method == "GET":
            return web.json_response({**self.counts, **(self._meters.counts if self._meters else {})})
        try:
            body = await read_body(request)
            header = read_header(body)
            answer = self._answers.to(header, body)
        except NotDuis as error:
            self.counts["invalid"] += 1
            return web.Response(status=400, text=f"Not a DUIS Service Request: {error}\n")
        failure = request.headers.get(_failures.HEADER) or self._failures.draw()
        if failure and not (self._meters and failure in _failures.OF_THE_METER):
            self.counts["injected"] += 1
            if self._meters:
                self._meters.command(header, failure)
            return await _failures.inject(failure, request, header)
        if (turn := await self._take_turn(header)).status != 200:
            self.counts["failed"] += 1
            asks = {"Retry-After": str(turn.retry_after)} if turn.retry_after else None
            return web.Response(status=turn.status, text="Overloaded\n", headers=asks)
        self.counts["answered"] += 1
        if self._meters:
            self._meters.command(header, failure)
        return web.Response(body=answer, content_type="application/xml")
