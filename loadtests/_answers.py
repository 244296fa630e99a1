"""What the mock DSP says at once to each Command Variant, and what it says later for the meter."""

import base64
import itertools
from typing import Final
from xml.sax.saxutils import escape

from gateway.duis import DCC_ONLY, TRANSFORM, Header, Message, NotDuis, parse, read_message, text_of
from loadtests import samples
from loadtests.samples import _element

SENT_TO_THE_METER: Final = (1, 3, 5, 7)
_FOR_LOCAL_DELIVERY: Final = 2
_SIGNED_FOR_LOCAL_DELIVERY: Final = 6
_COMMAND, _RESPONSE = b"\x01", b"\x02"
_DSP: Final = "00-DB-00-00-00-00-D5-00"  # made up


def _frame(kind: bytes, originator: str, recipient: str, counter: int, content: bytes) -> bytes:
    """A real GBCS frame, which signing tools parse, around content that means nothing."""
    parties = (bytes.fromhex(eui64.replace("-", "")) for eui64 in (originator, recipient))
    # The transaction, originator, recipient, date, message code, content and signature.
    fields = (kind + counter.to_bytes(8), *parties, b"", bytes(2), b"mock" + content, b"")
    return b"\xdf" + b"".join(bytes([len(field)]) + field for field in fields)


def pre_command(message: Message) -> bytes:
    return _frame(_COMMAND, message.originator, message.target, message.counter, message.content)


def from_the_meter(header: Header) -> bytes:
    user, meter, counter = header.request_id.split(":")
    payload = _element("GBCSPayload", _base64(_frame(_RESPONSE, meter, user, int(counter), b"")))
    message = _element("ResponseMessage", samples._service(header.srv) + payload)
    return samples._response(message, RequestID=header.request_id, ResponseID=f"{meter}:{user}:{counter}")


def meter_unreachable(header: Header) -> bytes:
    user, meter, counter = header.request_id.split(":")
    failure = _element("CommandFailure", CommandRequestID=header.request_id, DeviceID=meter)
    alert = _element("DCCAlertMessage", DCCAlertCode="N12", DCCAlert=failure)
    return samples._response(alert, ResponseID=f"{_DSP}:{user}:{counter}")


def _local_command(message: Message, request: bytes) -> bytes:
    """The command inside the frame that carries the DCC's message authentication code, which is zeros."""
    command = pre_command(message)
    if message.command_variant == _SIGNED_FOR_LOCAL_DELIVERY:
        try:
            command = base64.b64decode(text_of(parse(request), "Body//GBCSPayload")) or command
        except ValueError:
            raise NotDuis("GBCSPayload is not base64") from None
    secured = b"\x11" + bytes(4) + command + bytes(12)
    size = len(secured).to_bytes((len(secured).bit_length() + 7) // 8)
    return b"\xdd" + bytes(6) + (size if len(secured) < 128 else bytes([128 + len(size)]) + size) + secured


def _base64(payload: bytes) -> str:
    return base64.b64encode(payload).decode()


class Answers:
    def __init__(self) -> None:
        self._schedule_ids = itertools.count(1)

    def to(self, header: Header, request: bytes) -> bytes:
        if int(header.request_id.rpartition(":")[2]) >= 2**64:
            raise NotDuis("the counter in RequestID does not fit in 64 bits")
        variant, code, content = header.command_variant, "I0", ""
        if variant in SENT_TO_THE_METER:
            code = "I99"
        elif variant == TRANSFORM:
            payload = _base64(pre_command(read_message(request)))
            content = _element("PreCommand", GBCSVersion="4.0", GBCSPayload=payload)
        elif variant in (_FOR_LOCAL_DELIVERY, _SIGNED_FOR_LOCAL_DELIVERY):
            payload = _base64(_local_command(read_message(request), request))
            content = _element("LocalCommand", GBCSPayload=payload)
        elif variant == DCC_ONLY:
            content = self._from_the_dccs_records(header.srv, request)
        else:
            code = "E12"  # variant 9 belongs to no web service that a user may call
        return samples.response(header.request_id, header.srv, code, content=content)

    def _from_the_dccs_records(self, srv: str, request: bytes) -> str:
        """Made-up data for the SRVs that return some. It repeats what was asked about."""

        def asked(name: str, otherwise: str = "") -> str:
            return escape(text_of(parse(request), f"Body//{name}")) or otherwise

        if srv == "5.1":
            return _element("DSPScheduleID", str(next(self._schedule_ids)))
        if srv == "5.2":
            schedule = _element(
                "DSPScheduleDetails",
                ScheduleFrequency="Daily",
                ScheduleStartDate="2026-01-15",
                DSPScheduledServiceReference="4.16",
                DSPScheduledServiceReferenceVariant="4.16",
                DeviceID=asked("DeviceID", samples.METER),
                DSPReadActivePowerImport="",
            )
            number = _element("DSPScheduleID", asked("DSPScheduleID", "1"))
            return _element("DSPSchedulesRead", DSPSchedules=number + schedule)
        if srv == "8.2":
            device = _element(
                "Device",
                DeviceID=asked("DeviceID", samples.METER),
                DeviceType="ESME",
                DeviceStatus="Commissioned",
                DeviceManufacturer="0000",
                DeviceModel="00000000",
            )
            return _element("DSPInventory", device)
        if srv == "12.1":
            place = (
                _element("PartialAddress", PostCode=postcode, AddressIdentifier=asked("AddressIdentifier"))
                if (postcode := asked("PostCode"))
                else _element("UPRN", asked("UPRN", "1"))
            )
            coverage = _element(
                "DSPWANMatrixResponse",
                CSPRegion="Central",
                CSPRegionResponseCode="I0",
                CoverageAvailability="true",
                WANTechnology="Cellular",
                ConnectivityLikelihood="High",
            )
            return _element("DSPWANMatrix", _element("Request", place) + coverage)
        return ""
