"""Schema-valid DUIS Service Requests, for the demo, load tests and the test suite. None is really signed."""

import base64
from typing import Final

from gateway.duis import NAMESPACE

METER: Final = "00-DB-12-34-56-78-90-A0"

_BODIES: Final = {
    "4.2": "<sr:ReadInstantaneousExportRegisters/>",
    "7.1": "<sr:EnableSupply/>",
    "7.4": "<sr:ReadSupplyStatus/>",
}


def request(
    sender: str, srv: str = "4.2", *, counter: int = 1, command_variant: int = 1, body: str | None = None
) -> bytes:
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sr:Request xmlns:sr="{NAMESPACE}" schemaVersion="5.4">
  <sr:Header>
    <sr:RequestID>{sender}:{METER}:{counter}</sr:RequestID>
    <sr:CommandVariant>{command_variant}</sr:CommandVariant>
    <sr:ServiceReference>{".".join(srv.split(".")[:2])}</sr:ServiceReference>
    <sr:ServiceReferenceVariant>{srv}</sr:ServiceReferenceVariant>
  </sr:Header>
  <sr:Body>{body or _BODIES.get(srv, _BODIES["4.2"])}</sr:Body>
</sr:Request>
""".encode()


def firmware(sender: str, image_bytes: int = 10_240_000, devices: int = 50_000) -> bytes:
    """An 11.1, by default the largest allowed: about 15 MB."""
    body = (
        f"<sr:UpdateFirmware><sr:FirmwareImage>{base64.b64encode(bytes(image_bytes)).decode()}</sr:FirmwareImage>"
        "<sr:FirmwareVersion>1100EEFF</sr:FirmwareVersion>"
        f"<sr:DeviceIDList>{','.join([METER] * devices)}</sr:DeviceIDList></sr:UpdateFirmware>"
    )
    return request(sender, "11.1", command_variant=8, body=body)
