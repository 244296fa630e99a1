"""A scenario against the gateway's own code and a modelled DSP, on a virtual clock."""

import math
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, Final

from gateway.admission.terms import EXEMPT, PRIORITY
from gateway.monthly.plan import load
from loadtests._dsp_model import DspModel, DspSettings
from loadtests._virtual import BEGINS_AT, Outcome, Request, World
from loadtests.lab._verdict import percentile
from loadtests.lab.jobs import Job, Workload
from loadtests.lab.scenario import Flow, Scenario
from loadtests.lab.strategies import Answer, find_strategy

ROUND_TRIP_SECONDS: Final = 0.005  # of a refusal, and on average of a DSP that the scenario does not describe
COLUMNS: Final = (
    *("strategy", "requests", "attempts", "refused", "delivered", "abandoned", "attempts_per_success"),
    *("jobs", "jobs_failed", "p50_seconds", "p95_seconds", "p99_seconds", "drain_seconds", "others_refused"),
    "others_priority_late",
)
_AMPLE_WORKERS: Final = 10_000


class Simulation:
    """Counts are of the tested flows, unless they are named `others`. Late is not answered in a second."""

    def __init__(self, scenario: Scenario, strategy: str, seed: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            files, self._plan = load(scenario.write_config(Path(folder), BEGINS_AT), lambda _: None)
        dsp = scenario.dsp or DspSettings(
            workers=_AMPLE_WORKERS, capacity=_AMPLE_WORKERS / ROUND_TRIP_SECONDS
        )
        self._world = World(files.config, self._plan.limits, DspModel(dsp, seed))
        self._drained_at, self._senders = 0.0, scenario.senders()
        self.strategy = strategy
        self._workload = Workload(scenario, find_strategy(strategy), seed, lambda: self._world.now)
        self._counts: Counter[str] = Counter()
        self._completions: list[float] = []
        self.delivered_by_second: Counter[int] = Counter()

    def run(self) -> dict[str, Any]:
        for at, flow, job in self._workload:
            self._world.run_until(at)
            self._step(at, flow, job, None)
        self._world.run_until(math.inf)
        counts, times = self._counts, sorted(self._completions)
        row: dict[str, Any] = {name: counts[name] for name in COLUMNS}
        for percent in (50, 95, 99):
            row[f"p{percent}_seconds"] = percentile(times, counts["jobs"], percent)
        return row | {
            "strategy": self.strategy,
            "requests": counts["delivered"] + counts["jobs_failed"],
            "abandoned": counts["jobs_failed"],
            "attempts_per_success": round(counts["attempts"] / counts["delivered"], 2)
            if counts["delivered"]
            else None,
            "drain_seconds": round(self._drained_at, 1),
        }

    def _step(self, began: float, flow: Flow, job: Job, answer: Answer | None) -> None:
        now = self._world.now
        try:
            wanted = job.send(answer)
        except StopIteration as finished:
            if flow.tested:
                self._counts["jobs"] += 1
                self._drained_at = now
                if finished.value == len(flow.srvs):
                    self._completions.append(now - began)
                else:
                    self._counts["jobs_failed"] += 1
            return
        if isinstance(wanted, str):
            kind = EXEMPT if flow.transform else PRIORITY if wanted in self._plan.priority else "ordinary"
            request = Request(flow.user, wanted, kind, sender=self._senders[flow.user])
            self._world.send(request, partial(self._answered, began, flow, job, request, now))
        else:
            self._world.after(wanted, partial(self._step, began, flow, job, None))

    def _answered(
        self, began: float, flow: Flow, job: Job, request: Request, sent_at: float, outcome: Outcome
    ) -> None:
        now, counts, delivered = self._world.now, self._counts, outcome.status == 200
        if flow.tested:
            counts["attempts"] += 1
            counts["delivered" if delivered else "refused"] += 1
            if delivered:
                self.delivered_by_second[int(now)] += 1
        else:
            counts["others_refused"] += not delivered
            counts["others_priority_late"] += request.kind == PRIORITY and (
                not delivered or now - sent_at > 1
            )
        kind, allocation, _, warning, retry_after = outcome.decision
        self._step(
            began,
            flow,
            job,
            Answer(outcome.status, retry_after, "" if outcome.reason else kind, allocation, warning),
        )
