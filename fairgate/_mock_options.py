"""The options that `mock-dsp` and `rehearse` share."""

from typing import Annotated

import typer

from allocator.errors import InputError

FailOption = Annotated[
    list[str] | None,
    typer.Option(
        "--fail",
        metavar="NAME[=SHARE]",
        help="A failure to inject, such as drop=5% or hang=1%. Repeat it. A wrong name lists them all.",
    ),
]
RespondToOption = Annotated[
    str | None,
    typer.Option(metavar="URL", help="Your receiver. Each meter's response is posted there later."),
]


def failure_shares(texts: list[str] | None, respond_to: str | None) -> dict[str, float]:
    from loadtests.mock_dsp import parse_shares

    try:
        return parse_shares(texts or (), has_meters=respond_to is not None)
    except ValueError as error:
        raise InputError(f"--fail: {error}") from None
