"""Reading a request in DUIS, the XML that users post to the DSP.

`header` finds the sender and the SRV, `inflate` looks inside a compressed body, and `srvs` lists the codes.
"""

from gateway.duis._message import (
    CRITICAL_SRVS,
    DCC_ONLY,
    NON_DEVICE_SRVS,
    PATHS,
    SIGNED_PRE_COMMANDS,
    Message,
    parse,
    read_message,
    text_of,
)
from gateway.duis._response import response_code
from gateway.duis.header import (
    HEADER_WITHIN_BYTES,
    NAMESPACE,
    TRANSFORM,
    Header,
    NotDuis,
    Unfinished,
    decode_key,
    decode_usual,
    find_usual,
    match_usual,
    parse_header,
    read_header,
    scan_usual,
)

__all__ = [
    "CRITICAL_SRVS",
    "DCC_ONLY",
    "HEADER_WITHIN_BYTES",
    "NAMESPACE",
    "NON_DEVICE_SRVS",
    "PATHS",
    "SIGNED_PRE_COMMANDS",
    "TRANSFORM",
    "Header",
    "Message",
    "NotDuis",
    "Unfinished",
    "decode_key",
    "decode_usual",
    "find_usual",
    "match_usual",
    "parse",
    "parse_header",
    "read_header",
    "read_message",
    "response_code",
    "scan_usual",
    "text_of",
]
