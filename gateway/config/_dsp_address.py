"""An entry of `upstream.addresses` or `upstream.standbys`."""

from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer

from gateway.runtime.addresses import Address, check_host, parse_address


def _parse(value: object) -> Address:
    text = value.strip() if isinstance(value, str) else ""
    if not text or "/" in text:
        raise ValueError(f'{value!r} is not a host such as "192.0.2.7", "dsp-b.example" or "192.0.2.7:8443"')
    if text.count(":") == 1 or "]:" in text:
        return parse_address(text)
    check_host(host := text.strip("[]"))
    return Address(host, 0)


# Port 0 stands for that of `upstream.url`.
DspAddress = Annotated[
    Address, BeforeValidator(_parse), PlainSerializer(lambda address: str(address).removesuffix(":0"))
]
