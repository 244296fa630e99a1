"""Schema-valid DUIS messages, for the demo, load tests and the test suite. None is really signed."""

import base64
from datetime import UTC, datetime
from typing import Final

from gateway.duis import NAMESPACE

METER: Final = "00-DB-12-34-56-78-90-A0"


def _element(name: str, text: str = "", **children: str) -> str:
    inner = text + "".join(_element(child, value) for child, value in children.items())
    return f"<sr:{name}>{inner}</sr:{name}>"


_NOON: Final = "2026-01-15T12:00:00.00Z"
_PERIOD: Final = _element("ReadLogPeriod", StartDateTime="2026-01-14T12:00:00.00Z", EndDateTime=_NOON)
_BODIES: Final = {
    "1.5": _element("UpdateMeterBalance", PrepaymentMode=_element("AdjustMeterBalance", "500000")),
    "2.2": _element("TopUpDevice", UTRN="1" * 20),
    "2.5": _element("ActivateEmergencyCredit"),
    "4.1.1": _element("ReadInstantaneousImportRegisters"),
    "4.2": _element("ReadInstantaneousExportRegisters"),
    "4.8.1": _element("ReadActiveImportProfileData", _PERIOD),
    "7.1": _element("EnableSupply"),
    "7.2": _element("DisableSupply"),
    "7.3": _element("ArmSupply"),
    "7.4": _element("ReadSupplyStatus"),
    "8.1.1": _element("CommissionDeviceSynchroniseClock", CurrentDateTime=_NOON, TolerancePeriod="60"),
    "8.2": _element("ReadInventory", DeviceID=METER),
    "8.7.1": _element("JoinServiceCritical", OtherDeviceID=METER),
    "8.7.2": _element("JoinServiceNonCritical", OtherDeviceID=METER),
    "8.9": _element("ReadDeviceLog"),
    "8.11": _element("UpdateHANDeviceLog", DeviceID=METER, RequestType="Remove"),
    "8.14.1": _element(
        "CHFInstallSuccessSMWAN",
        DeviceID=METER,
        CHFInstallType="New CHF Install",
        MPxN="1200000000002",
        AerialInstall="false",
        CHFLocation="Outside Premises",
    ),
}
SRVS_WITH_OWN_BODY: Final = tuple(_BODIES)


def _service(srv: str) -> str:
    reference = ".".join(srv.split(".")[:2])
    return _element("ServiceReference", reference) + _element("ServiceReferenceVariant", srv)


def meter(number: int) -> str:
    """A different device ID for each number."""
    return "00-DB-" + (number % 2**48).to_bytes(6).hex("-").upper()


def request(
    sender: str,
    srv: str = "4.2",
    *,
    counter: int = 1,
    command_variant: int = 1,
    body: str | None = None,
    target: str = METER,
    first_in_sequence: bool = False,
    preceding: str = "",
) -> bytes:
    """An SRV with no body of its own here gets that of 4.2, which the schema allows and a DSP would not."""
    sequence = _element("FirstInSequence", "true") if first_in_sequence else ""
    sequence += _element("PrecedingServiceRequestID", preceding) if preceding else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sr:Request xmlns:sr="{NAMESPACE}" schemaVersion="5.4">
  <sr:Header>
    <sr:RequestID>{sender}:{target}:{counter}</sr:RequestID>{sequence}
    <sr:CommandVariant>{command_variant}</sr:CommandVariant>
    {_service(srv)}
  </sr:Header>
  <sr:Body>{body or _BODIES.get(srv, _BODIES["4.2"])}</sr:Body>
</sr:Request>
""".encode()


def signed_pre_command(request_id: str, srv: str, pre_command: bytes, *, command_variant: int = 5) -> bytes:
    """What follows a transform, given its GBCS payload. The signature is 64 zero bytes."""
    sender, target, counter = request_id.split(":")
    payload = base64.b64encode(pre_command[:-1] + bytes([64]) + bytes(64)).decode()
    body = _element("SignedPreCommand", GBCSPayload=payload)
    return request(
        sender, srv, counter=int(counter), command_variant=command_variant, body=body, target=target
    )


def firmware(sender: str, image_bytes: int = 10_240_000, devices: int = 50_000) -> bytes:
    """An 11.1, by default the largest allowed: about 15 MB."""
    body = _element(
        "UpdateFirmware",
        FirmwareImage=base64.b64encode(bytes(image_bytes)).decode(),
        FirmwareVersion="1100EEFF",
        DeviceIDList=",".join([METER] * devices),
    )
    return request(sender, "11.1", command_variant=8, body=body)


def response(request_id: str, srv: str, code: str = "I0", *, content: str = "") -> bytes:
    return _response(_element("ResponseMessage", _service(srv) + content), code, RequestID=request_id)


def _response(message: str, code: str = "I0", **ids: str) -> bytes:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.00Z")
    header, body = (
        _element("Header", **ids, ResponseCode=code, ResponseDateTime=now),
        _element("Body", message),
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sr:Response xmlns:sr="{NAMESPACE}" schemaVersion="5.4">{header}{body}</sr:Response>
""".encode()
