"""A stand-in for the DSP."""

from typing import Annotated

import typer

from allocator.errors import InputError
from fairgate._mock_options import FailOption, RespondToOption, failure_shares

app = typer.Typer()


@app.command("mock-dsp")
def mock_dsp(
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = "127.0.0.1:8080",
    capacity: Annotated[
        int | None, typer.Option(min=1, help="Requests a second past which it slows, then fails.")
    ] = None,
    latency_ms: Annotated[float, typer.Option(min=0, max=600_000, help="Added to every answer.")] = 0,
    fail: FailOption = None,
    seed: Annotated[int, typer.Option(help="Chooses which requests fail.")] = 1,
    workers: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="Share --capacity among these, behind one queue.")
    ] = None,
    shed_after_ms: Annotated[
        float | None,
        typer.Option(min=0, max=600_000, help="Answer 503 in place of a longer wait for a worker."),
    ] = None,
    slow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FROM-TO=SPEED",
            help="A slow spell, in seconds from the first request: 10-40=50% or 10-=0.5. Repeat it.",
        ),
    ] = None,
    respond_to: RespondToOption = None,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="Behave as this scenario's [dsp] table says."),
    ] = None,
) -> None:
    """Stand in for the DSP: answer each Service Request with a DUIS Response. A GET shows its counts."""
    from fairgate.option_values import parsed
    from fairgate.output import note
    from gateway import process
    from gateway.runtime.addresses import parse_address
    from loadtests.lab.scenario import load_scenario
    from loadtests.mock_dsp import DspSettings, MockDsp, parse_spell

    try:
        address = parse_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    model = None
    if workers or slow or shed_after_ms is not None:
        usual = DspSettings()
        model = DspSettings(
            capacity=capacity or usual.capacity,
            workers=workers or usual.workers,
            latency_seconds=latency_ms / 1000,
            shed_after_seconds=None if shed_after_ms is None else shed_after_ms / 1000,
            spells=tuple(parsed("--slow", text, parse_spell) for text in slow or ()),
        )
    if scenario:
        if model or capacity or latency_ms:
            raise InputError("--scenario describes the DSP, so it takes no other option that does")
        if not (model := load_scenario(scenario).dsp):
            raise InputError(f"--scenario: {scenario!r} has no [dsp] table")
    failures = failure_shares(fail, respond_to)
    dsp = MockDsp(
        capacity, latency_ms / 1000, failures=failures, seed=seed, model=model, respond_to=respond_to
    )

    async def run() -> None:
        stop = process.stop_signal()
        async with dsp.running(address) as bound:
            note(f"Mock DSP listening on http://{bound}")
            await stop.wait()

    process.allow_open_files(16384)
    process.run(run())
