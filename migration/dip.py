"""A DIP message as the flat event that says the same."""

from typing import Any

from allocator.tables.row import quoted
from migration.rules.model import Unexpected
from migration.rules.turn import Participants
from migration.values import dip_key

_SERVICES = {
    "IF-031": {"MSApp": "MS", "DSApp": "DS"},
    "IF-034": {"MSAppSPResponse": "MS", "DSAppSPResponse": "DS"},
}
_PROPOSALS = {"MS": "CustomBlock.B070.proposedMeteringService", "DS": "CustomBlock.B071.proposedDataService"}
_ACCEPTED = {"A": True, "R": False}


def flatten(payload: object, participants: Participants) -> dict[str, Any]:
    interface = _text(payload, "CommonBlock.S0.interfaceID").upper()
    flat: dict[str, Any] = {
        "type": interface,
        "id": _text(payload, "CommonBlock.S1.senderUniqueReference"),
        "at": _text(payload, "CommonBlock.S1.senderTimestamp"),
        "mpan": _text(
            payload, "CommonBlock." + ("M1.principalMPAN" if interface == "IF-019" else "M0.MPANCore")
        ),
    }
    if interface not in _SERVICES:
        return flat
    # A data service's answer can hold both services' blocks, so only the event code tells them apart.
    code = _text(payload, "CommonBlock.S0.eventCode")
    service = flat["service"] = _SERVICES[interface].get(code.strip("[]"))
    if service is None:
        known = " or ".join(f"[{each}]" for each in _SERVICES[interface])
        raise Unexpected(f"the event code of an {interface} is {known}, not {quoted(code)}")
    proposal = _PROPOSALS[service]
    if interface == "IF-031":
        flat["supplier"] = _sender(_text(payload, "CommonBlock.S1.senderDIPID"), participants)
        flat["provider"] = _text(payload, f"{proposal}MPID")
        flat["effective"] = _text(payload, f"{proposal}DIPEffectiveFromDate")
        flat["scenario"] = _text(payload, f"{proposal.rpartition('.')[0]}.appointmentScenario")
    else:
        response = _text(payload, "CustomBlock.B007.responseCode")
        if response not in _ACCEPTED:
            raise Unexpected(f"B007.responseCode is A or R, not {quoted(response)}")
        flat["accepted"] = _ACCEPTED[response]
        flat["provider"] = _find(payload, f"{proposal}MPID")
    return flat


def _find(payload: Any, path: str) -> object:
    part, block, name = path.split(".")
    try:
        return payload[part][block][name]
    except (KeyError, TypeError):
        return None


def _text(payload: object, path: str) -> str:
    value = _find(payload, path)
    if type(value) not in (str, int) or value == "":
        raise Unexpected(f"the DIP message has no {path}")
    return str(value).strip()


def _sender(dip_id: str, participants: Participants) -> str:
    mpids = participants.suppliers.get(dip_key(dip_id), ())
    if len(mpids) != 1:
        whose = f"is shared by {' and '.join(mpids)}" if mpids else "is no supplier's"
        raise Unexpected(f"the sender's DIP ID {quoted(dip_id)} {whose} in the participants")
    return mpids[0]
