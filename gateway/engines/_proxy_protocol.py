"""The PROXY protocol, versions 1 and 2: a balancer's word on where a connection came from.

The header comes before any TLS, so it is read from the bare socket, and not a byte past its end.
"""

import ipaddress
import re
import socket
from typing import Final

from gateway.runtime import peek

_SIGNATURE: Final = b"\r\n\r\n\0\r\nQUIT\n"
_LONGEST_LINE: Final = 107
_LINE: Final = re.compile(rb"PROXY (?:UNKNOWN.*|TCP[46] ([0-9A-Fa-f:.]+) [0-9A-Fa-f:.]+ \d{1,5} \d{1,5})\r\n")
_LOCAL, _PROXIED = 0x20, 0x21
_ADDRESS_BYTES: Final = {0x11: 4, 0x21: 16}  # TCP over IPv4 and IPv6


class BadHeader(Exception):
    pass


async def _read(client: socket.socket, count: int, *, line: bool = False) -> bytes:
    data = b""
    while len(data) < count and not (line and data.endswith(b"\n")):
        if not (arrived := await peek(client, count - len(data))):
            raise BadHeader("the connection closed within the PROXY header")
        data += client.recv((line and arrived.find(b"\n") + 1) or len(arrived))
    return data


async def source_address(client: socket.socket) -> str | None:
    """None if the balancer speaks for itself, as in a health check."""
    start = await _read(client, 5)
    if start == b"PROXY":
        if line := _LINE.fullmatch(start + await _read(client, _LONGEST_LINE - 5, line=True)):
            try:
                return str(ipaddress.ip_address(line[1].decode())) if line[1] else None
            except ValueError:
                pass
    elif _SIGNATURE.startswith(start):
        head = start + await _read(client, 11)
        if head.startswith(_SIGNATURE) and head[12] in (_LOCAL, _PROXIED):
            rest, size = await _read(client, int.from_bytes(head[14:])), _ADDRESS_BYTES.get(head[13])
            if head[12] == _LOCAL or size is None:
                return None
            if len(rest) >= 2 * size + 4:
                return str(ipaddress.ip_address(rest[:size]))
    else:
        raise BadHeader("this address is in listen.proxy_protocol_from, and sent no PROXY header")
    raise BadHeader("the PROXY header is malformed")
