"""Finds the fields of a Header of the usual shape, and a ResponseCode. `_scanner.c` is this file's twin."""

from gateway.duis import _shape

_CODE_WITHIN_BYTES = 4096
_LONGEST_CODE_BYTES = 64  # with any spaces around it


def scan(body: bytes) -> tuple[bytes, bytes, bytes] | None:
    """All that comes before the Header's name, which is not checked here; the RequestID; and the key.

    The key is the sender's 23 characters, then the Command Variant's one, then the SRV.
    """
    if not (found := _shape.match(body)):
        return None
    request_id = body[found.start(1) : body.index(b"<", found.end(1))]
    return body[: found.start()], request_id, b"".join(found.groups())


def code_text(body: bytes) -> bytes | None:
    """What the first ResponseCode holds."""
    _, tag, rest = body[:_CODE_WITHIN_BYTES].partition(b"ResponseCode>")
    return rest[:_LONGEST_CODE_BYTES].partition(b"<")[0] if tag else None
