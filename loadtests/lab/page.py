"""The strategies side by side, as one HTML page."""

from collections.abc import Mapping

from allocator.pages import Block, Chart, Note, Page, Series, Table, render
from loadtests.lab.results import Result
from loadtests.lab.scenario import Scenario

HEADINGS = {
    "strategy": "strategy",
    "jobs": "jobs",
    "jobs_failed": "failed",
    "attempts": "attempts",
    "delivered": "delivered",
    "abandoned": "abandoned",
    "refused": "refused",
    "attempts_per_success": "per success",
    "p50_seconds": "p50 s",
    "p95_seconds": "p95 s",
    "p99_seconds": "p99 s",
    "drain_seconds": "drain s",
    "others_lost": "others lost",
}


def comparison(scenario: Scenario, seed: int, results: Mapping[str, Result]) -> str:
    rows = [result.figures(name) for name, result in results.items()]

    def bars(title: str, key: str) -> Chart:
        series = [Series(title, list(results), [row[key] for row in rows])]
        return Chart(title, series, kind="bar", horizontal=True, half_width=True)

    def lines(title: str, key: str) -> Chart:
        seconds = list(range(int(max(result.tested.last_end for result in results.values())) + 1))
        series = [
            Series(n, seconds, [getattr(r.tested, key)[s] for s in seconds]) for n, r in results.items()
        ]
        return Chart(title, series, x_title="Seconds from the start")

    blocks: list[Block] = [
        Note(scenario.script.description),
        Table(
            list(HEADINGS.values()),
            [[row[key] for key in HEADINGS] for row in rows],
            caption="Percentiles are of the jobs that succeeded. Others are the background flows.",
        ),
        bars("Failed jobs", "jobs_failed"),
        bars("Attempts per success", "attempts_per_success"),
        lines("Attempts a second", "attempts"),
        lines("Delivered a second", "delivered"),
    ]
    return render(Page(f"Retry strategies: {scenario.path.stem}", blocks, f"Seed {seed}"))
