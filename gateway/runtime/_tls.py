"""TLS on a client's connection, once its handshake is over.

The event loop's own TLS does each handshake on the loop, as soon as its bytes arrive, and cannot take over
one that was done elsewhere. So this stands between a plain transport and an engine's protocol instead.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Iterable
from typing import Any, Final, cast

_RECORD_BYTES: Final = 16 * 1024  # the most that one TLS record holds


class TlsLayer(asyncio.Protocol):
    """A protocol to the transport below it, and a transport to the protocol above."""

    _below: asyncio.Transport
    _above: asyncio.Protocol

    def __init__(self, context: ssl.SSLContext) -> None:
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing, server_side=True)
        # Looked up once, and not for each request.
        self._receive, self._decrypt = self.incoming.write, self.tls.read
        self._encrypt, self._to_send = self.tls.write, self.outgoing.read
        self._closing = False

    def under(self, protocol: asyncio.Protocol) -> asyncio.Protocol:
        self._above = protocol
        return self

    # As a protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._below = cast(asyncio.Transport, transport)
        self._send = self._below.write
        self._above.connection_made(cast(asyncio.Transport, self))

    def connection_lost(self, error: Exception | None) -> None:
        self._closing = True
        # Breaks the circle, so that the session's memory is freed now and not at the next collection.
        above, self._above = self._above, asyncio.Protocol()
        above.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        """With no data, it hands on whatever came with the end of the handshake."""
        self._receive(data)
        parts: list[bytes] = []
        ended = False
        try:
            while not ended and self.incoming.pending:
                if part := self._decrypt(_RECORD_BYTES):
                    parts.append(part)
                else:
                    ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            self.abort()
        if parts and not self._closing:
            self._above.data_received(parts[0] if len(parts) == 1 else b"".join(parts))
        if ended:
            self.eof_received()

    def eof_received(self) -> None:
        if not self._closing:
            self._above.eof_received()
            self.close()

    def pause_writing(self) -> None:
        self._above.pause_writing()

    def resume_writing(self) -> None:
        self._above.resume_writing()

    # As a transport.

    def write(self, data: Any) -> None:
        if self._closing or not data:
            return
        try:
            done: int = self._encrypt(data)
            while done < len(data):
                done += self._encrypt(memoryview(data)[done:])
        except ssl.SSLError:
            self.abort()
        else:
            self._send(self._to_send())

    def writelines(self, parts: Iterable[bytes]) -> None:
        self.write(b"".join(parts))

    def close(self) -> None:
        if not self.is_closing():
            with contextlib.suppress(ssl.SSLError):  # it would wait for the client's own close_notify
                self.tls.unwrap()
            self._send(self._to_send())
        self._closing = True
        self._below.close()

    def abort(self) -> None:
        self._closing = True
        self._below.abort()

    def is_closing(self) -> bool:
        return self._below.is_closing()

    def can_write_eof(self) -> bool:
        return False

    def pause_reading(self) -> None:
        self._below.pause_reading()

    def resume_reading(self) -> None:
        self._below.resume_reading()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self.tls if name == "ssl_object" else self._below.get_extra_info(name, default)
