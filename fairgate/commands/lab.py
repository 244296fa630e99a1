"""The retry lab."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from allocator.errors import InputError
from fairgate.output import Format, FormatOption, note, print_json, print_rows

if TYPE_CHECKING:
    from loadtests.lab.results import Result
    from loadtests.lab.scenario import Scenario

app = typer.Typer()


class LabFormat(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    HTML = "html"


_SCENARIOS = "A TOML file, or normal-day, runaway-batch, outage-backlog, storm or install."
ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIOS)]
SeedOption = Annotated[int, typer.Option(help="The same seed gives the same arrivals.")]
LabFormatOption = Annotated[LabFormat, typer.Option(case_sensitive=False, help="How to print results.")]


def _show(scenario: "Scenario", seed: int, results: dict[str, "Result"], format: LabFormat) -> None:
    from loadtests.lab.page import HEADINGS, comparison

    rows = [result.figures(name) for name, result in results.items()]
    if format == LabFormat.HTML:
        typer.echo(comparison(scenario, seed, results).encode())
    elif format == LabFormat.JSON:
        print_json({"scenario": scenario.path.stem, "seed": seed, "strategies": rows})
    elif format == LabFormat.CSV:
        print_rows(list(rows[0]), rows, format)
    else:
        cells = [[row[key] for key in HEADINGS] for row in rows]
        print_rows(list(HEADINGS.values()), cells, title=scenario.script.description)


@app.command()
def simulate(
    name: ScenarioArgument,
    strategy: Annotated[
        list[str] | None, typer.Option(help="A name or FILE.py:CLASS. Repeat it; the default is all eight.")
    ] = None,
    seed: SeedOption = 1,
    format: LabFormatOption = LabFormat.TABLE,
) -> None:
    """Compare retry strategies against the gateway's own admission code, on a virtual clock."""
    from rich.console import Console
    from rich.progress import Progress

    from loadtests.lab import simulator
    from loadtests.lab.scenario import load_scenario
    from loadtests.lab.strategies import STRATEGIES, find_strategy

    scenario, console, results = load_scenario(name), Console(stderr=True), {}
    chosen = {label: find_strategy(label) for label in strategy or STRATEGIES}
    for number, (label, kind) in enumerate(chosen.items(), 1):
        note(f"{number}/{len(chosen)}  {label}")
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("Simulating", total=scenario.script.seconds)
            results[label] = simulator.simulate(
                scenario, kind, seed, lambda at: bar.update(task, completed=at)
            )  # noqa: B023
    _show(scenario, seed, results, format)


@app.command()
def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A table of time, sender and srv.")],
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The gateway's TOML file.")],
    by_srv: Annotated[bool, typer.Option("--by-srv", help="A row for each user and SRV.")] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Say who would have been throttled, had this traffic met this configuration."""
    from loadtests.lab.replay import replay as run

    rows = run(log, config, by_srv=by_srv)
    print_rows(list(rows[0]), rows, format)


@app.command()
def locust(
    name: ScenarioArgument,
    strategy: Annotated[str, typer.Option(help="A name or FILE.py:CLASS.")] = "retry-after",
    seed: SeedOption = 1,
    target: Annotated[str | None, typer.Option(metavar="URL", help="A running gateway to load.")] = None,
    allow_remote: Annotated[
        bool, typer.Option("--allow-remote", help="Allow a target beyond loopback.")
    ] = False,
    workers: Annotated[int, typer.Option(min=0, max=64, help="Distribute over this many processes.")] = 0,
    web: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Use Locust's web page.")] = None,
    certificate: Annotated[Path | None, typer.Option(exists=True, help="A client certificate.")] = None,
    key: Annotated[Path | None, typer.Option(exists=True, help="Its private key.")] = None,
    ca: Annotated[Path | None, typer.Option(exists=True, help="The CA of the target's certificate.")] = None,
    format: LabFormatOption = LabFormat.TABLE,
) -> None:
    """Run a scenario in real time with Locust, by default against a mock DSP and gateway of its own."""
    from gateway import process
    from gateway.addresses import parse_address
    from loadtests.lab import live
    from loadtests.lab.scenario import load_scenario
    from loadtests.lab.strategies import find_strategy

    scenario = load_scenario(name)
    find_strategy(strategy)
    live.check_runnable(target, allow_remote)
    try:
        page = parse_address(web) if web else None
    except ValueError as error:
        raise InputError(f"--web: {error}") from None
    options = ["--strategy", strategy, f"--seed={seed}", *["--allow-remote"] * allow_remote]
    files = {"--client-certificate": certificate, "--client-key": key, "--server-ca": ca}
    options += [f"{flag}={path}" for flag, path in files.items() if path]
    note(f"Open http://{page}/ and press Start." if page else f"Sending for {scenario.script.seconds:g} s...")
    process.allow_open_files(16384)
    result = process.run(live.run_locust(scenario, options, target, workers, page))
    _show(scenario, seed, {strategy: result}, format)
