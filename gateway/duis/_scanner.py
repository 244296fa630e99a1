"""Finds the fields of a Header of the usual shape. `_scanner.c` is this file's twin."""

from gateway.duis import _shape


def scan(body: bytes) -> tuple[bytes, bytes, bytes] | None:
    """All that comes before the Header's name, which is not checked here; the RequestID; and the key.

    The key is the sender's 23 characters, then the Command Variant's one, then the SRV.
    """
    if not (found := _shape.match(body)):
        return None
    request_id = body[found.start(1) : body.index(b"<", found.end(1))]
    return body[: found.start()], request_id, b"".join(found.groups())
