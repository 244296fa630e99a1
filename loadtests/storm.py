"""The storm: on the example portfolio, B and D flood while everyone else stays inside their allocations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final

from gateway.admission.spare import water_level
from loadtests.driver import Flow, Sent

FLOODS_FROM: Final = 2.0
SETTLED_FROM: Final = 4.0
PRIORITY: Final = "priority"

AVAILABLE: Final = 270
ALLOCATIONS: Final = {"A": 226, "B": 4, "C": 21, "D": 15, "E": 1, "F": 1}
SENDERS: Final = {
    "A": "90-B3-D5-1F-30-01-00-00",
    "B": "90-B3-D5-1F-30-04-00-00",
    "C": "90-B3-D5-1F-30-02-00-00",
    "D": "90-B3-D5-1F-30-05-00-00",
    "E": "90-B3-D5-1F-30-06-00-00",
    "F": "90-B3-D5-1F-30-03-00-00",
}
STORM: Final = (
    Flow("A", SENDERS["A"], 100, "4.8.1"),
    Flow("B", SENDERS["B"], 1500, "4.2", FLOODS_FROM),
    Flow("C", SENDERS["C"], 15, "4.1.1"),
    Flow("D", SENDERS["D"], 300, "4.8.1", FLOODS_FROM),
    Flow("E", SENDERS["E"], 0.8, "8.9"),
    Flow(PRIORITY, SENDERS["A"], 25, "2.2"),
)


def fair_rates() -> dict[str, float]:
    """What each flow is owed, a second."""
    demand = {flow.name: flow.rate for flow in STORM if flow.name != PRIORITY}
    spare = AVAILABLE - sum(min(rate, ALLOCATIONS[user]) for user, rate in demand.items())
    over = [(int(rate), ALLOCATIONS[user]) for user, rate in demand.items() if rate > ALLOCATIONS[user]]
    level = water_level(spare, over)
    return {f.name: min(f.rate, ALLOCATIONS.get(f.name, f.rate) * (1 + level)) for f in STORM}


@dataclass(frozen=True)
class Score:
    delivered_per_second: float  # once the storm has settled
    lost: int  # refused, failed or unanswered, over the whole run


def score(results: Iterable[Sent], seconds: float) -> dict[str, Score]:
    delivered, lost = (dict.fromkeys((flow.name for flow in STORM), 0) for _ in range(2))
    for sent in results:
        if sent.status != 200:
            lost[sent.flow] += 1
        elif SETTLED_FROM <= sent.at < seconds:
            delivered[sent.flow] += 1
    return {name: Score(count / (seconds - SETTLED_FROM), lost[name]) for name, count in delivered.items()}


def wrongly_lost(scores: dict[str, Score]) -> int:
    """By those who did not flood."""
    return sum(scores[flow.name].lost for flow in STORM if not flow.start)
