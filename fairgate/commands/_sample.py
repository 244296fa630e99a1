"""A request to try things with."""

from typing import Annotated

import typer

from allocator.errors import InputError

app = typer.Typer()


def _eui64(option: str, text: str) -> str:
    import re

    if not re.fullmatch(r"[0-9A-Fa-f]{2}(-[0-9A-Fa-f]{2}){7}", text.strip()):
        raise InputError(f"{option}: {text!r} is not an EUI-64 such as 90-B3-D5-1F-30-01-00-00")
    return text.strip().upper()


@app.command()
def sample(
    srv: Annotated[str, typer.Argument(help="The kind of request: 2.2 is a top-up, 4.2 a read.")] = "4.2",
    user: Annotated[
        str, typer.Option("--user", "--sender", help="A user of the example portfolio, or any EUI-64.")
    ] = "A",
    target: Annotated[str | None, typer.Option(metavar="EUI-64", help="The meter.")] = None,
    counter: Annotated[int, typer.Option(min=0, max=2**64 - 1, help="The originator counter.")] = 1,
    variant: Annotated[
        int | None, typer.Option(min=1, max=8, help="The Command Variant. By default, the SRV's usual one.")
    ] = None,
) -> None:
    """Print a Service Request that is valid against the DUIS schema. It is not signed."""
    import sys

    from allocator.portfolio import read_portfolio
    from gateway.config.shipped import SHIPPED
    from gateway.duis import (
        CRITICAL_SRVS,
        DCC_ONLY,
        NON_DEVICE_SRVS,
        SIGNED_PRE_COMMANDS,
        TRANSFORM,
        read_message,
    )
    from gateway.monthly import Users
    from loadtests import samples
    from loadtests.mock_dsp import pre_command
    from loadtests.storm import SENDERS

    if srv not in samples.SRVS_WITH_OWN_BODY:
        raise InputError(f"no sample of SRV {srv!r}; choose from {', '.join(samples.SRVS_WITH_OWN_BODY)}")
    if user.count("-") > 2:
        sender = _eui64("--user", user)
    else:
        sender = SENDERS[Users(read_portfolio(SHIPPED / "portfolio.csv")).find(user)]
    meter = samples.METER if target is None else _eui64("--target", target)
    usual = TRANSFORM if srv in CRITICAL_SRVS else 1
    variant = variant or (DCC_ONLY if srv in NON_DEVICE_SRVS else usual)
    xml = samples.request(sender, srv, counter=counter, command_variant=variant, target=meter)
    if variant in SIGNED_PRE_COMMANDS:
        message = read_message(xml)
        xml = samples.signed_pre_command(
            message.request_id, srv, pre_command(message), command_variant=variant
        )
    sys.stdout.buffer.write(xml)
