"""The cases of the seventh promise in front of random DSPs.

`python -m tests.support.any_dsp 1000 1100 [CASE...]` plays those seeds. It prints each miss and its cause.
"""

import random
import sys
from dataclasses import replace
from typing import NamedTuple

from gateway.turns._ticket import Room
from loadtests._dsp_model import DspModel, DspSettings, Spell
from loadtests._weak_cases import CASES, Score
from tests.support.weak import arrivals, play, scaled, world

IN_TIME_SECONDS = 0.8  # of waiting, at the gateway and the DSP together. The DSP's own latency comes on top
ANY_CASES = (*CASES, "three gateways")
_KEEPS_UP = ("healthy", "recovered", "distant")
_FLOODS = ("priority flood", "transform flood")


class _Watched(DspModel):
    """Adds up the time for which its workers stand idle between `start` and `end`."""

    def __init__(self, settings, seed, start, end):
        super().__init__(settings, seed)
        self._start, self._end, self._idle = start, end, 0

    def _idle_between(self, free_at, until):
        return max(0, min(until, self._end) - max(free_at, self._start))

    def take(self, now, work=1):
        self._idle += self._idle_between(self._server.free_at[0], now)
        return super().take(now, work)

    def share_at_work(self):
        idle = self._idle + sum(self._idle_between(at, self._end) for at in self._server.free_at)
        return 1 - idle / self.settings.workers / (self._end - self._start)


class Told(NamedTuple):
    """A window that is told the DSP's true knee and capacity at every moment, so has nothing to learn."""

    share: float  # of the knee
    queue_seconds: float
    gap_seconds: float  # from lending to the window
    strict: bool  # whether top-ups wait for a place too

    def room(self, dsp, now):
        rate = dsp.settings.capacity * dsp.speed(now)
        lending = self.share * (dsp.settings.workers + rate * dsp.distance(now)) + rate * self.queue_seconds
        room = Room(lending + rate * self.gap_seconds, lending)
        room.refuses_owed = room.refuses_borrowed = True
        room.fixed = self.strict
        return room


_LEVELS = ((1, 0), (0.96, 0), (1, 0.04), (0.93, 0), (1, 0.08), (0.9, 0), (1, 0.14), (1, 0.22), (0.86, 0))
TOLD = [Told(*level, gap, strict) for strict in (False, True) for gap in (0, 0.05, 0.15) for level in _LEVELS]


class AnyDsp(NamedTuple):
    seed: int
    rate: int
    workers: int
    latency: float
    long_tailed: bool
    speed: float
    ramp_seconds: int
    case: str
    later: int = 0  # seconds by which judging is put off
    longer: int = 1  # times the usual span that is judged
    told: Told | None = None  # in place of what the gateway would learn

    @classmethod
    def of(cls, seed, case="slow"):
        rng = random.Random(seed)
        while True:
            rate, workers = round(50 * 100 ** rng.random()), round(2 * 100 ** rng.random())
            if workers / rate <= 2:
                break
        latency = round(max(workers / rate, 0.005 * 400 ** rng.random()), 3)
        long_tailed, speed, ramp_seconds = rng.random() < 0.5, rng.choice((0.5, 0.7)), rng.choice((0, 10))
        if case in ("healthy", "distant", *_FLOODS):
            speed = 1
        if case in ("healthy", "overloaded at start", *_FLOODS):
            ramp_seconds = 0
        speed = 0.2 if case == "too weak" else speed
        return cls(seed, rate, workers, latency, long_tailed, speed, ramp_seconds, case)

    @property
    def slowed_latency(self):
        return self.latency + self.workers / self.rate * (1 / self.speed - 1) + 0.4 * (self.case == "distant")

    @property
    def gateways(self):
        return 3 if self.case == "three gateways" else 1

    def times(self):
        """When it changes, and from when to when it is judged."""
        changes = 3 + 7 * self.latency
        settles = 4 + 6 * self.slowed_latency
        if self.case in ("too weak", "overloaded at start", "three gateways"):
            settles += 100 * self.gateways / (self.rate * self.speed)  # for each to hear that many answers
        start = changes + self.ramp_seconds + settles * (2 if self.case == "recovered" else 1)
        start += self.later + 4 * (self.case == "overloaded at start")
        return changes, start, start + self.longer * max(4, 1500 / self.rate, 8 * self.slowed_latency)

    def settings(self):
        (changes, start, _), case = self.times(), self.case
        spell = Spell(
            start=0 if case == "overloaded at start" else changes,
            end=(changes + self.ramp_seconds + start) / 2 if case == "recovered" else None,
            speed=self.speed,
            extra_seconds=0.4 * (case == "distant"),
            ramp_seconds=self.ramp_seconds,
        )
        return DspSettings(
            capacity=self.rate,
            workers=self.workers,
            latency_seconds=max(0, self.latency - self.workers / self.rate),
            service_times="long-tailed" if self.long_tailed else "even",
            shed_after_seconds=0.2 if case == "shedding" else None,
            backlog_seconds=2 * (case == "overloaded at start"),
            spells=(spell,),
        )

    def world(self, dsp):
        room = {"in_flight": 100_000, "in_flight_per_user": 100_000}  # 5,000 a second for 2 s needs it
        place = world(dsp, self.rate / 330, 1 if self.told else self.gateways, limits=room)
        if self.told:
            place.gateways[0]._find_room = lambda nodes, now: self.told.room(dsp, now)
        return place

    def traffic(self):
        changes, _, end = self.times()
        flows = CASES.get(self.case, CASES["slow"]).flows
        if self.case in _FLOODS:
            flows = [replace(f, rate=f.rate * self.rate / 330, start=changes * bool(f.start)) for f in flows]
        else:
            flows = scaled(flows, self.rate / 330)
        return arrivals(flows, end, 0.02, self.seed)

    def score(self):
        """The third figure is the share that the DSP did, of what it and `capacity.total` allow."""
        _, start, end = self.times()
        dsp = _Watched(self.settings(), self.seed, start, end)
        results = play(self.world(dsp), self.traffic())
        judged = [sent for sent in results if start <= sent.at < end]

        def in_time(*flows):
            owed = [sent for sent in judged if sent.flow in flows]
            if self.case == "too weak" and flows != ("priority",):  # it cannot serve them all
                owed = [sent for sent in owed if sent.answered]
            return sum(sent.answered and sent.queued <= IN_TIME_SECONDS for sent in owed) / (len(owed) or 1)

        # By the workers' time, since with a long tail a count of answers is partly luck.
        done = dsp.share_at_work()
        if self.case in _KEEPS_UP:
            admitted = [sent for sent in judged if sent.answered or sent.throttle_reason == "dsp-busy"]
            done = max(done, sum(sent.answered for sent in admitted) / len(admitted))
        return Score(in_time("priority"), in_time(*"ACE"), done)


def is_kept(score):
    return min(score.top_ups, score.in_allocation) >= 0.99 and score.answers_per_second >= 0.9


def cause(dsp):
    """Why the promise was missed. A short span can be kept or missed by luck, so this judges a long one."""
    dsp = dsp._replace(later=30, longer=10)
    if is_kept(dsp.score()):
        return "kept in the long run"
    can = any(is_kept(dsp._replace(told=told).score()) for told in TOLD)
    return "a told window keeps it" if can else "out of reach"


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]))
    for case in sys.argv[3:] or ANY_CASES:
        scores = {dsp: dsp.score() for dsp in (AnyDsp.of(seed, case) for seed in seeds)}
        print(f"{case}: kept for {sum(map(is_kept, scores.values()))} of {len(scores)}", flush=True)
        for dsp, score in scores.items():
            if not is_kept(score):
                print(" ", dsp, *(f"{figure:.3f}" for figure in score), cause(dsp), flush=True)
