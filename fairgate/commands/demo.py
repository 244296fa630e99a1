"""Trying Fairgate with no DSP."""

from typing import Annotated

import typer

from allocator.errors import InputError

app = typer.Typer()


@app.command()
def demo(
    keep: Annotated[bool, typer.Option("--keep", help="Then leave it running, with traffic.")] = False,
    seconds: Annotated[int, typer.Option(min=1, max=3600, help="How long --keep lasts.")] = 600,
) -> None:
    """Run a storm against a mock DSP, unprotected and then through the gateway, and show who got what."""
    import tempfile
    from decimal import Decimal
    from pathlib import Path

    from fairgate.output import note, print_rows
    from gateway import process
    from loadtests import demo as show
    from loadtests import storm

    def rate(value: float) -> Decimal:
        return Decimal(f"{value:.1f}")

    async def run(folder: Path) -> None:
        note(f"The mock DSP can take {show.DSP_CAPACITY} requests a second. B and D are about to flood it.")
        note(f"1/2  Unprotected, for {show.STORM_SECONDS} s...")
        before = await show.unprotected(note)
        async with show.gateway(folder) as service:
            note(f"2/2  Through Fairgate, for {show.STORM_SECONDS} s...")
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
            if keep:
                note("")
                note(f"Dashboard: http://{service.operator}/   (for {seconds} s, or until Ctrl-C)")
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


@app.command("mock-dsp")
def mock_dsp(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = "127.0.0.1:8080",
    capacity: Annotated[
        int | None, typer.Option(min=1, help="Requests a second past which it slows, then fails.")
    ] = None,
    latency_ms: Annotated[float, typer.Option(min=0, max=600_000, help="Added to every answer.")] = 0,
) -> None:
    """Stand in for the DSP: answer each Service Request with a DUIS Response. A GET shows its counts."""
    from fairgate.output import note
    from gateway import process
    from gateway.addresses import parse_address
    from loadtests.mock_dsp import MockDsp

    try:
        address = parse_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None

    async def run() -> None:
        stop = process.stop_signal()
        async with MockDsp(capacity, latency_ms / 1000).running(address) as bound:
            note(f"Mock DSP listening on http://{bound}")
            await stop.wait()

    process.allow_open_files(16384)
    process.run(run())
