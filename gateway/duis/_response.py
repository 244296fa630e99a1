"""The ResponseCode of the DSP's answer: I0 or I99 for success, E and a number for an error, W for a warning.

An answer with an error has the HTTP status 200 like any other.
"""

import re
import zlib
from typing import Final

_TAG: Final = b"ResponseCode>"
_WITHIN_BYTES: Final = 4096
_LONGEST_BYTES: Final = 64  # of a code, with any spaces around it
_CODE: Final = re.compile(rb"\s*([EIW][0-9]{1,6})\s*")
_COMPRESSED: Final = (b"\x1f\x8b", b"\x78")  # gzip and deflate
_MOST_CODES: Final = 400  # twice as many as DUIS has. They become labels, so they are bounded
_known: Final[dict[bytes, str]] = {}


def response_code(body: bytes) -> str:
    """Empty if the answer has none, and "other" if it is not one of DUIS's form."""
    rest = body[:_WITHIN_BYTES].partition(_TAG)[2]
    if not rest:
        return _of_compressed(body) if body.startswith(_COMPRESSED) else ""
    text = rest[:_LONGEST_BYTES].partition(b"<")[0]
    if (code := _known.get(text)) is None:
        if not (found := _CODE.fullmatch(text)) or len(_known) >= _MOST_CODES:
            return "other"
        code = _known[text] = found[1].decode()
    return code


def _of_compressed(body: bytes) -> str:
    try:
        start = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, _WITHIN_BYTES)
    except zlib.error:
        return ""
    return response_code(start) if _TAG in start else ""
