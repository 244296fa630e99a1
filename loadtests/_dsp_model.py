"""A DSP as workers behind a queue, and the ways in which one goes wrong.

No I/O, so the mock and the simulator share it. Times are seconds from the start of the run.
"""

import contextlib
import hashlib
import heapq
import itertools
import math
import random
import re
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Annotated, Final, Literal, NamedTuple, Protocol, Self

from pydantic import Field, model_validator

from gateway.config.settings import Count, Seconds, Section

Moment = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share = Annotated[float, Field(gt=0, le=1)]
Status = Annotated[int, Field(ge=200, le=599)]
Workers = Annotated[Count, Field(le=100_000)]

_THRASHES_AMONG: Final = 12  # times its workers. The rest queue
_HALVES_AT: Final = 4  # times its workers, past those that it has, at which a thrashing DSP does half as much


class Job(NamedTuple):
    """A request, as the DSP sees it."""

    sender: str = ""
    meter: str = ""
    transform: bool = False
    work: float = 1  # of a worker's time, against the usual
    extra_seconds: float = 0  # that its answer takes, without keeping a worker
    patience_seconds: float = math.inf  # after which its sender takes it for a 504. The DSP works on


class Answer(NamedTuple):
    status: int
    queued_seconds: float = 0
    retry_after: int = 0


class Clock(Protocol):
    @property
    def now(self) -> float: ...

    def after(self, seconds: float, action: Callable[[], None]) -> None: ...


class Spell(Section):
    """Trouble from `start` to `end`. It meets every request, unless one of the last four keys is given."""

    start: Moment
    end: Seconds | None = None
    speed: Annotated[float, Field(ge=0.001, le=1000)] = 1
    extra_seconds: Annotated[Moment, Field(le=600)] = 0  # on each answer, without keeping a worker
    ramp_seconds: Moment = 0  # over which those two come on
    fade_seconds: Moment = 0  # and over which they go, before `end`
    paused: bool = False  # no work is done, and none is lost
    status: Status | None = None  # given at once, with no work done
    retry_after: Annotated[int, Field(ge=0, le=3600)] = 0  # with that status
    requests: Share = 1  # chosen at random
    meters: Share = 1  # always the same ones
    server: Count | None = None
    sender: str | None = None

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must be after start")
        if self.end is None and (self.paused or self.fade_seconds):
            raise ValueError("paused and fade_seconds need an end")
        if self.paused and not self.meets_all:
            raise ValueError("a pause stops the whole DSP, so it takes no requests, meters, server or sender")
        return self

    @property
    def meets_all(self) -> bool:
        return self.requests == self.meters == 1 and self.server is None and self.sender is None

    def strength(self, now: float) -> float:
        end = self.end or math.inf
        if not self.start <= now < end:
            return 0
        rising = (now - self.start) / self.ramp_seconds if self.ramp_seconds else 1
        return min(1, rising, (end - now) / self.fade_seconds if self.fade_seconds else 1)


def parse_spell(text: str) -> Spell:
    number = r"\s*([0-9]+(?:\.[0-9]+)?)\s*"
    if found := re.fullmatch(rf"{number}-(?:{number})?={number}(%?)", text):
        start, end, speed, percent = found.groups()
        with contextlib.suppress(ValueError):
            return Spell(
                start=float(start),
                end=float(end) if end else None,
                speed=float(speed) / (100 if percent else 1),
            )
    raise ValueError("is not a start, a later end and a speed above 0, such as 10-40=50%")


class DspSettings(Section):
    capacity: Seconds = 330  # requests a second at full speed
    workers: Workers = 12
    servers: Annotated[Count, Field(le=1000)] = 1  # taken in turn, each with its part of the workers
    transform_workers: Workers | None = None  # a pool of their own, which no spell touches
    latency_seconds: Annotated[Moment, Field(le=600)] = 0  # added to every answer
    service_times: Literal["even", "log-normal", "long-tailed"] = "even"
    thrashes: bool = False  # it works on all that it has at once, and the more it has, the less it does
    shed_after_seconds: Moment | None = None  # a request that would wait longer is shed at once
    shed_after_waiting: Annotated[int, Field(ge=0)] | None = None  # likewise, if this many wait at its server
    shed_status: Annotated[Status, Field(ge=400)] = 503
    backlog_seconds: Annotated[Moment, Field(le=600)] = 0  # of work already queued at the start
    spells: tuple[Spell, ...] = ()

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if self.servers > self.workers:
            raise ValueError("each of the servers needs one of the workers")
        if any((spell.server or 1) > self.servers for spell in self.spells):
            raise ValueError(f"a spell's server must be from 1 to {self.servers}")
        sheds = self.shed_after_seconds is not None or self.shed_after_waiting is not None
        pauses = any(spell.paused for spell in self.spells)
        if self.thrashes and (self.servers > 1 or sheds or pauses or self.backlog_seconds):
            raise ValueError("a DSP that thrashes has one server, and no shedding, pause or backlog")
        return self


class _Server:
    def __init__(self, workers: int, backlog_seconds: float = 0) -> None:
        self.free_at = [backlog_seconds] * workers  # a heap
        self.begins: deque[float] = deque()  # of those that wait


class _Thrashing:
    """Processors that are shared among all that run, so a request's end depends on those that follow it."""

    def __init__(self, workers: int, speed: Callable[[float], float]) -> None:
        self._workers, self._speed = workers, speed
        self._running: list[tuple[float, int, Callable[[], None]]] = []  # by `_progress` at its end
        self._queue: deque[tuple[float, Callable[[], None]]] = deque()
        self._progress = self._rate = self._moved_at = 0.0  # seconds of work, that each has had
        self._order, self._wake_at = itertools.count(), math.inf

    def add(self, seconds: float, clock: Clock, done: Callable[[], None]) -> None:
        self._queue.append((seconds, done))
        self._move(clock)

    def _move(self, clock: Clock, woken_for: float = -1) -> None:
        now, running, workers = clock.now, self._running, self._workers
        if woken_for == self._wake_at:
            self._wake_at = math.inf
        self._progress, self._moved_at = self._progress + self._rate * (now - self._moved_at), now
        while running and running[0][0] <= self._progress + 1e-9:
            heapq.heappop(running)[2]()
        while self._queue and len(running) < _THRASHES_AMONG * workers:
            seconds, done = self._queue.popleft()
            heapq.heappush(running, (self._progress + seconds, next(self._order), done))
        if running:
            over = max(0, len(running) - workers) / workers
            self._rate = self._speed(now) / (1 + over) / (1 + over / _HALVES_AT)
            if (at := now + (running[0][0] - self._progress) / self._rate) < self._wake_at:
                self._wake_at = at
                clock.after(at - now, partial(self._move, clock, at))


class DspModel:
    retry_after = 0  # seconds, with what `take` sheds

    def __init__(self, settings: DspSettings, seed: int = 0) -> None:
        self.settings, self._seed, self._rng = settings, seed, random.Random(seed)
        workers, count = settings.workers, settings.servers
        self._servers = [
            _Server((workers + index) // count, settings.backlog_seconds) for index in range(count)
        ]
        self._server, self._taken = self._servers[0], 0
        self._transforms = _Server(settings.transform_workers or 0)
        self._thrashing = _Thrashing(workers, self.speed) if settings.thrashes else None
        whole = [spell for spell in settings.spells if spell.meets_all and spell.status is None]
        self._slowing = [spell for spell in whole if spell.speed != 1]
        self._moving = [spell for spell in whole if spell.extra_seconds]
        self._pauses = sorted((spell.start, spell.end or 0) for spell in whole if spell.paused)
        self._choosy = [spell for spell in settings.spells if spell not in whole]

    def speed(self, now: float) -> float:
        speed = 1.0
        for spell in self._slowing:
            speed *= 1 + (spell.speed - 1) * spell.strength(now)
        return speed

    def distance(self, now: float) -> float:
        seconds = self.settings.latency_seconds
        for spell in self._moving:
            seconds += spell.extra_seconds * spell.strength(now)
        return seconds

    def serve(self, job: Job, clock: Clock, done: Callable[[Answer], None]) -> None:
        """`done` is called later, never from here."""
        now, work, extra = clock.now, job.work, job.extra_seconds
        if job.transform and self._transforms.free_at:
            begins = max(now, self._transforms.free_at[0])
            heapq.heapreplace(self._transforms.free_at, ends := begins + self._seconds_of(work))
            clock.after(ends - now + self.settings.latency_seconds, partial(done, Answer(200, begins - now)))
            return
        self._taken = (self._taken + 1) % len(self._servers)
        self._server = self._servers[self._taken]
        for spell in self._choosy:
            if (strength := spell.strength(now)) and self._meets(spell, job):
                if spell.status:
                    clock.after(self.distance(now), partial(done, Answer(spell.status, 0, spell.retry_after)))
                    return
                work /= 1 + (spell.speed - 1) * strength
                extra += spell.extra_seconds * strength
        if self._thrashing:
            alone = (seconds := self._seconds_of(work)) / self.speed(now)

            def worked() -> None:
                answer = Answer(200, max(0, clock.now - now - alone))
                clock.after(self.distance(now) + extra, partial(done, answer))

            self._thrashing.add(seconds, clock, worked)
            return
        wait = max(0.0, self._server.free_at[0] - now)
        served, seconds = self.take(now, work)
        answer = Answer(200, wait) if served else Answer(self.settings.shed_status, 0, self.retry_after)
        if (seconds := seconds + extra * served) > job.patience_seconds:
            seconds, answer = job.patience_seconds, Answer(504, wait)
        clock.after(seconds, partial(done, answer))

    def take(self, now: float, work: float = 1) -> tuple[bool, float]:
        """Whether the server whose turn it is serves a request, and the seconds until its answer."""
        settings, server = self.settings, self._server
        begins = max(now, server.free_at[0])
        if settings.shed_after_seconds is not None and begins - now > settings.shed_after_seconds:
            return False, self.distance(now)
        if settings.shed_after_waiting is not None and begins > now:
            while server.begins and server.begins[0] <= now:
                server.begins.popleft()
            if len(server.begins) >= settings.shed_after_waiting:
                return False, self.distance(now)
            server.begins.append(begins)
        ends = begins + self._seconds_of(work) / self.speed(begins)
        for start, end in self._pauses:
            if start < ends and begins < end:
                ends += end - max(start, begins)
        heapq.heapreplace(server.free_at, ends)
        return True, ends - now + self.distance(now)

    def _meets(self, spell: Spell, job: Job) -> bool:
        return (
            spell.server in (None, self._taken + 1)
            and spell.sender in (None, job.sender)
            and (spell.meters == 1 or self._place_of(job.meter, spell) < spell.meters)
            and (spell.requests == 1 or self._rng.random() < spell.requests)
        )

    def _place_of(self, meter: str, spell: Spell) -> float:
        """From 0 to 1, by chance, but the same each time for one kind of trouble."""
        text = f"{self._seed} {meter} {spell.status} {spell.extra_seconds}"
        return int.from_bytes(hashlib.blake2s(text.encode()).digest()[:4]) / 2**32

    def _seconds_of(self, work: float) -> float:
        """The mean is the same for each spread. With a long tail, one in a hundred takes six times that."""
        settings = self.settings
        if settings.service_times == "even":
            work *= self._rng.uniform(0.5, 1.5)
        else:
            sigma = 1 if settings.service_times == "long-tailed" else 0.5
            work *= self._rng.lognormvariate(-sigma * sigma / 2, sigma)
        return work * settings.workers / settings.capacity
