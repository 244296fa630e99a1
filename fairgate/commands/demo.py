"""Trying Fairgate with no DSP."""

from typing import Annotated

import typer

from fairgate.commands._mock_dsp import mock_dsp as mock_dsp

app = typer.Typer()


@app.command()
def demo(
    keep: Annotated[bool, typer.Option("--keep", help="Then leave it running, with traffic.")] = False,
    seconds: Annotated[int, typer.Option(min=1, max=3600, help="How long --keep lasts.")] = 600,
) -> None:
    """Run a storm and a slow spell at a mock DSP, with and without the gateway, and show who got what."""
    import tempfile
    from decimal import Decimal
    from pathlib import Path

    from fairgate.output import note, print_rows
    from gateway import process
    from loadtests import demo as show
    from loadtests import storm

    def rate(value: float) -> Decimal:
        return Decimal(f"{value:.1f}")

    async def slow_spell(folder: Path) -> None:
        note("")
        note("Now the DSP drops to half speed under a flood, and nobody tells the gateway.")
        note(f"3/4  Unprotected, for {show.SLOW_JUDGED[1]} s...")
        scores = [await show.slow_spell(None)]
        note(f"4/4  Through Fairgate, for {show.SLOW_JUDGED[1]} s...")
        scores.append(await show.slow_spell(folder))
        rows = [
            ("Top-ups answered within a second, %", *(rate(100 * each.top_ups) for each in scores)),
            ("Requests inside allocations, likewise", *(rate(100 * each.in_allocation) for each in scores)),
            ("The DSP's answers a second", *(rate(each.answers_per_second) for each in scores)),
        ]
        print()
        print_rows(("", "unprotected", "Fairgate"), rows, title="From three seconds into the slow spell")

    async def run(folder: Path) -> None:
        note(f"The mock DSP can take {show.DSP_CAPACITY} requests a second. B and D are about to flood it.")
        note(f"1/4  Unprotected, for {show.STORM_SECONDS} s...")
        before = await show.unprotected(note)
        async with show.gateway(folder) as service:
            note(f"2/4  Through Fairgate, for {show.STORM_SECONDS} s...")
            after, fair = await show.run_storm(service.traffic, note), storm.fair_rates()
            rows = [
                (
                    flow.name,
                    storm.ALLOCATIONS.get(flow.name),
                    rate(flow.rate),
                    rate(fair[flow.name]),
                    rate(before[flow.name].delivered_per_second),
                    rate(after[flow.name].delivered_per_second),
                )
                for flow in storm.STORM
            ]
            columns = ("user", "allocation", "sends", "fair", "unprotected", "Fairgate")
            note("")
            print_rows(columns, rows, title="Requests a second delivered in the storm")
            lost = [storm.wrongly_lost(scores) for scores in (before, after)]
            print(f"\nLost by those who did not flood: {lost[0]:,} unprotected, {lost[1]:,} with Fairgate.")
            await slow_spell(folder / "slow")
            if keep:
                note("")
                note(f"Dashboard: http://{service.operator}/   (for {seconds} s, or until Ctrl-C)")
                note(f"Token:     {service.control.files.token}   (for the dashboard's buttons)")
                note(f"Report:    fairgate report {folder / 'gateway.toml'}")
                await show.keep_busy(service.traffic, seconds)

    process.allow_open_files(4096)
    with tempfile.TemporaryDirectory(prefix="fairgate-demo-") as folder:
        process.run(run(Path(folder)))
    note("")
    note("To run it for real:")
    note("  fairgate init my-gateway      then edit gateway.toml and portfolio.csv there")
    note("  fairgate serve my-gateway/gateway.toml")
    if not keep:
        note("To watch the live dashboard: fairgate demo --keep")
