"""The usual shape of a Header: its four fields in order, with nothing but white space between them."""

import re
from functools import lru_cache
from typing import Final

from gateway.duis.srvs import WELL_FORMED

EUI64: Final = "-".join(["[0-9A-Fa-f][0-9A-Fa-f]"] * 8)  # written out, as repeats are slow to match
GAP: Final = r"[ \t\r\n]{0,200}+"
LONGEST_OPENING: Final = 1024
# Each field's pattern, and a value that fits it.
FIELDS: Final = {
    "RequestID": (f"({EUI64}):{EUI64}:[0-9]{{1,20}}+", "00-00-00-00-00-00-00-00:00-00-00-00-00-00-00-00:0"),
    "CommandVariant": ("([1-9])", "1"),
    "ServiceReference": ("[0-9.]{1,20}+", "1.1"),
    "ServiceReferenceVariant": (f"({WELL_FORMED.pattern})", "1.1"),
}


def match(body: bytes) -> re.Match[bytes] | None:
    """From the first `Header>`. Its groups are the sender, the Command Variant and the SRV."""
    at = body.find(b"Header>", 0, LONGEST_OPENING)
    bracket = body.rfind(b"<", max(0, at - 18), max(0, at))
    return _pattern(body[bracket + 1 : at]).match(body, at) if bracket >= 0 else None


@lru_cache(maxsize=64)
def _pattern(prefix: bytes) -> re.Pattern[bytes]:
    fields = "".join(f"<@{name}>{form}</@{name}>{GAP}" for name, (form, _) in FIELDS.items())
    return re.compile(f"Header>{GAP}{fields}</@Header>".encode().replace(b"@", re.escape(prefix)))
