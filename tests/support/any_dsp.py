"""The cases of the seventh promise in front of random DSPs.

`python -m tests.support.any_dsp 1000 1100 [CASE...]` plays those seeds, and prints each miss.
"""

import random
import sys
from dataclasses import replace
from typing import NamedTuple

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
        self._idle += self._idle_between(self._free_at[0], now)
        return super().take(now, work)

    def share_at_work(self):
        idle = self._idle + sum(self._idle_between(at, self._end) for at in self._free_at)
        return 1 - idle / self.settings.workers / (self._end - self._start)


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
    window: int | None = None  # if it is fixed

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
        return changes, start, start + max(4, 1500 / self.rate, 8 * self.slowed_latency)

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
        turns = {"window": self.window} if self.window else {}
        return world(dsp, self.rate / 330, self.gateways, limits=room, turns=turns)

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


def excuse(dsp):
    """Whether a miss ends by itself, or would be one even for an operator who knew the DSP."""
    if is_kept(dsp._replace(later=30).score()):
        return "kept 30 s later"
    queues = (-0.1, -0.04, 0, 0.04, 0.08, 0.12, 0.2, 0.3)
    windows = {max(1, round(dsp.rate * dsp.speed * (dsp.slowed_latency + queue))) for queue in queues}
    can = any(is_kept(dsp._replace(window=window).score()) for window in windows)
    return "a fixed window keeps it" if can else "no fixed window keeps it"


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]))
    for case in sys.argv[3:] or ANY_CASES:
        scores = {dsp: dsp.score() for dsp in (AnyDsp.of(seed, case) for seed in seeds)}
        print(f"{case}: kept for {sum(map(is_kept, scores.values()))} of {len(scores)}", flush=True)
        for dsp, score in scores.items():
            if not is_kept(score):
                print(" ", dsp, *(f"{figure:.3f}" for figure in score), excuse(dsp), flush=True)
