"""Scenario files, and the arrivals that they describe."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Annotated, Final, Self

from pydantic import Field, model_validator

from allocator.errors import InputError
from allocator.files import did_you_mean, read_toml, validated
from gateway.plan import Files, Plan, load
from gateway.settings import ConfigPath, Count, Seconds, Section
from gateway.shipped import SHIPPED
from gateway.srvs import WELL_FORMED

BUILT_IN: Final = SHIPPED / "examples" / "scenarios"
MOST_REQUESTS: Final = 10_000_000

Srv = Annotated[str, Field(pattern=f"^{WELL_FORMED.pattern}$")]
Moment = Annotated[float, Field(ge=0, le=86_400)]
Span = Annotated[Seconds, Field(le=86_400)]
Attempts = Annotated[Count, Field(le=1000)]


class Flow(Section):
    user: str
    steps: Annotated[tuple[Srv, ...], Field(min_length=1)]
    rate: Seconds  # jobs a second
    start: Moment = 0
    end: Moment = 86_400
    background: bool = False


class SrvPatience(Section):
    attempts: Attempts | None = None
    deadline_seconds: Span | None = None


class Patience(Section):
    attempts: Attempts = 6
    deadline_seconds: Span = 120
    srv: dict[Srv, SrvPatience] = Field(default_factory=dict)

    def of(self, srv: str) -> tuple[int, float]:
        own = self.srv.get(srv, SrvPatience())
        return own.attempts or self.attempts, own.deadline_seconds or self.deadline_seconds


class Outage(Section):
    start: Moment = 0
    end: Moment


class Script(Section):
    description: str = ""
    config: ConfigPath = SHIPPED / "gateway.toml"
    seconds: Span
    latency_seconds: Annotated[float, Field(ge=0, le=60)] = 0.05
    outage: Outage | None = None
    retry: Patience = Patience()
    flow: tuple[Flow, ...]

    @model_validator(mode="after")
    def _is_runnable(self) -> Self:
        if all(flow.background for flow in self.flow):
            raise ValueError("needs a [[flow]] that is not background")
        if self.outage and self.outage.end <= self.outage.start:
            raise ValueError("outage.end must be after outage.start")
        for number, flow in enumerate(self.flow, 1):
            if flow.start >= min(flow.end, self.seconds):
                raise ValueError(f"flow[{number}].start must be before its end and the scenario's")
        if self.requests > MOST_REQUESTS:
            raise ValueError(f"has about {self.requests:,.0f} requests; the limit is {MOST_REQUESTS:,}")
        return self

    @property
    def requests(self) -> float:
        return sum(f.rate * (min(f.end, self.seconds) - f.start) * len(f.steps) for f in self.flow)

    @property
    def longest_seconds(self) -> float:
        """By when every job has run out of time."""
        return self.seconds + max(sum(self.retry.of(srv)[1] for srv in flow.steps) for flow in self.flow)

    def arrivals(self, seed: int) -> Iterator[tuple[float, int]]:
        """Each job's time and flow: Poisson, and the same for every strategy and both runners."""

        def of(index: int, flow: Flow) -> Iterator[tuple[float, int]]:
            gap, at, end = Random(f"{seed}/{index}").expovariate, flow.start, min(flow.end, self.seconds)
            while (at := at + gap(flow.rate)) < end:
                yield at, index

        return heapq.merge(*(of(index, flow) for index, flow in enumerate(self.flow)))


@dataclass(frozen=True)
class Scenario:
    path: Path
    script: Script
    files: Files
    plan: Plan


def load_scenario(name: str) -> Scenario:
    """A file, or a built-in scenario. Allocations are computed from the portfolio."""
    built_in = {path.stem: path for path in sorted(BUILT_IN.glob("*.toml"))}
    path = Path(name) if Path(name).is_file() else built_in.get(name, Path(name))
    if not path.exists():
        raise InputError(f"{name!r} is neither a file nor a built-in scenario ({', '.join(built_in)})")
    script = validated(Script, read_toml(path), path, context={"folder": path.absolute().parent})
    files, plan = load(script.config, lambda _: None)
    for number, flow in enumerate(script.flow, 1):
        if flow.user not in plan.limits.allocations:
            hint = did_you_mean(flow.user, plan.limits.allocations)
            raise InputError(f"flow[{number}].user: {flow.user!r} is not in the portfolio{hint}", file=path)
    return Scenario(path, script, files, plan)
