"""The ResponseCode of the DSP's answer: I0 or I99 for success, E and a number for an error, W for a warning.

An answer with an error has the HTTP status 200 like any other.
"""

import re
import zlib
from typing import Final

from gateway.duis._scanner import code_text

_INFLATED_BYTES: Final = 4096
_CODE: Final = re.compile(rb"\s*([EIW][0-9]{1,6})\s*")
_COMPRESSED: Final = (b"\x1f\x8b", b"\x78")  # gzip and deflate
_MOST_CODES: Final = 400  # twice as many as DUIS has. They become labels, so they are bounded
_known: Final[dict[bytes, str]] = {}


def response_code(body: bytes) -> str:
    """Empty if the answer has none, and "other" if it is not one of DUIS's form."""
    text = code_text(body)
    if text is None and body.startswith(_COMPRESSED):
        text = code_text(_inflated_start(body))
    if text is None:
        return ""
    if (code := _known.get(text)) is None:
        if not (found := _CODE.fullmatch(text)) or len(_known) >= _MOST_CODES:
            return "other"
        code = _known[text] = found[1].decode()
    return code


def _inflated_start(body: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, _INFLATED_BYTES)
    except zlib.error:
        return b""
