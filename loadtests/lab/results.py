"""What a run counts, and the figures made from that."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Counts:
    jobs: int = 0
    requests: int = 0
    refused: int = 0
    attempts: Counter[int] = field(default_factory=Counter)  # by second
    delivered: Counter[int] = field(default_factory=Counter)
    durations: list[float] = field(default_factory=list)  # of the jobs that succeeded
    last_arrival: float = 0
    last_end: float = 0

    def add(self, other: dict[str, Any]) -> None:
        """Takes in another process's counts, as `vars` gives them."""
        for name in ("jobs", "requests", "refused", "durations"):
            setattr(self, name, getattr(self, name) + other[name])
        for name in ("attempts", "delivered"):
            getattr(self, name).update({int(second): count for second, count in other[name].items()})
        for name in ("last_arrival", "last_end"):
            setattr(self, name, max(getattr(self, name), other[name]))


@dataclass
class Result:
    tested: Counts = field(default_factory=Counts)
    others: Counts = field(default_factory=Counts)

    def figures(self, strategy: str) -> dict[str, object]:
        tested, others = self.tested, self.others
        attempts, delivered = tested.attempts.total(), tested.delivered.total()
        durations = sorted(tested.durations)

        def percentile(share: float) -> float | None:
            return round(durations[math.ceil(share * len(durations)) - 1], 2) if durations else None

        return {
            "strategy": strategy,
            "jobs": tested.jobs,
            "jobs_failed": tested.jobs - len(durations),
            "requests": tested.requests,
            "attempts": attempts,
            "delivered": delivered,
            "abandoned": tested.requests - delivered,
            "refused": tested.refused,
            "attempts_per_success": round(attempts / delivered, 2) if delivered else None,
            "p50_seconds": percentile(0.5),
            "p95_seconds": percentile(0.95),
            "p99_seconds": percentile(0.99),
            "drain_seconds": round(max(0, tested.last_end - tested.last_arrival), 1),
            "others_requests": others.requests,
            "others_lost": others.requests - others.delivered.total(),
        }
