"""The model of a DSP in real time, for the mock."""

import asyncio
import time
from collections.abc import Callable

from gateway.duis import TRANSFORM, Header
from loadtests._dsp_model import Answer, DspModel, DspSettings, Job


class LiveModel:
    """Its timetable runs from the first request."""

    def __init__(self, settings: DspSettings, seed: int) -> None:
        self._model, self._began_at = DspModel(settings, seed), 0.0

    @property
    def now(self) -> float:
        return time.monotonic() - self._began_at

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_later(seconds, action)

    async def answer(self, header: Header) -> Answer:
        """Waits for as long as the DSP would take."""
        self._began_at = self._began_at or time.monotonic()
        answers: asyncio.Queue[Answer] = asyncio.Queue()
        meter = header.request_id.split(":")[1].upper()
        self._model.serve(
            Job(header.sender, meter, header.command_variant == TRANSFORM), self, answers.put_nowait
        )
        return await answers.get()
