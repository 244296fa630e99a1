"""Reading a whole DUIS request, for those who need more than the sender and the SRV."""

import hashlib
from dataclasses import dataclass
from typing import Final
from xml.etree import ElementTree

from gateway.duis.header import NAMESPACE, NotDuis, read_header

SIGNED_PRE_COMMANDS: Final = (5, 6, 7)
DCC_ONLY: Final = 8
# The DCC's web service for each Command Variant.
PATHS: Final = {
    **dict.fromkeys((1, 3, 5, 7), "/api/v1/serviceS"),
    **dict.fromkeys((2, 6, 8), "/api/v1/serviceD"),
    4: "/api/v1/serviceT",
}

_CRITICAL: Final = """
1.1.1 1.1.2 1.2.1 1.2.2 1.5 1.6 1.7 2.1 2.3 2.5 6.4.1 6.6 6.7 6.8 6.11 6.14.1 6.14.2 6.14.3 6.15.1 6.15.2
6.17 6.24.2 6.25 6.26 7.1 7.2 7.3 7.5 7.6 7.8 7.12 7.13 7.16 8.1.1 8.7.1 8.8.1 11.3
"""
_NON_DEVICE: Final = "5.1 5.2 5.3 8.2 8.3 8.4 8.6 8.13 8.14.1 8.14.2 8.14.3 8.14.4 11.1 11.4 12.1 12.2"
CRITICAL_SRVS: Final = frozenset(_CRITICAL.split())
NON_DEVICE_SRVS: Final = frozenset(_NON_DEVICE.split())


@dataclass(frozen=True, slots=True)
class Message:
    """IDs are in upper case, so that two spellings of one are equal."""

    originator: str
    target: str
    counter: int
    srv: str
    command_variant: int
    preceding: str  # the RequestID that this one follows in a sequence, if any
    meter: str  # the target; or, for a request to the DCC itself, the device that it names, if any
    content: bytes  # a digest of the Body, which signing again or a new counter leaves unchanged

    @property
    def request_id(self) -> str:
        return f"{self.originator}:{self.target}:{self.counter}"


class _Builder(ElementTree.TreeBuilder):
    def doctype(self, *declaration: object) -> None:
        raise NotDuis("a DOCTYPE is not allowed")


def parse(xml: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml, ElementTree.XMLParser(target=_Builder()))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise NotDuis(f"the body is not well-formed XML: {error}") from None


def text_of(root: ElementTree.Element, path: str) -> str:
    """The text at a path of DUIS elements, such as `Header/ResponseCode`. Empty if there is none."""
    return root.findtext(path, "", {"": NAMESPACE}).strip()


def read_message(xml: bytes) -> Message:
    header = read_header(xml)
    root = parse(xml)
    originator, target, counter = header.request_id.upper().split(":")
    digest = hashlib.sha256()
    for element in root.iterfind("Body//*", {"": NAMESPACE}):
        digest.update(repr((element.tag, sorted(element.items()), (element.text or "").strip())).encode())
    return Message(
        originator,
        target,
        int(counter),
        header.srv,
        header.command_variant,
        text_of(root, "Header/PrecedingServiceRequestID").upper(),
        text_of(root, "Body//DeviceID").upper() if header.command_variant == DCC_ONLY else target,
        digest.digest()[:16],
    )
