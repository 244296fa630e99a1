"""What both engines know of a connection to the DSP: when to trust it, when to retire it, why it ended."""

import asyncio
import contextlib
import logging
import math
import random
import re
import socket
import ssl
from collections.abc import Iterable
from typing import Final

from gateway.config.tls import trust_of
from gateway.proxy.gate import Dsp, Gate
from gateway.runtime.logs import log

_TIMEOUT: Final = re.compile(rb'(?:^|[,;\s])timeout\s*=\s*"?(\d{1,9}(?:\.\d+)?)', re.I)
_REJECTED: Final = re.compile(
    r"ALERT_.*(CERTIFICATE|UNKNOWN_CA|ACCESS_DENIED|HANDSHAKE_FAILURE|DECRYPT_ERROR)"
)
_VERDICT_SECONDS: Final = (0.05, 0.25)  # least and most
_MOST_LAST_BYTES: Final = 256 * 1024


def idle_seconds(headers: Iterable[tuple[bytes, bytes]]) -> float | None:
    """How long a connection may lie unused, by the DSP's Keep-Alive. It is less, so that we close first."""
    for name, value in headers:
        if len(name) == 10 and name.lower() == b"keep-alive" and (found := _TIMEOUT.search(value)):
            seconds = float(found[1])
            return max(seconds - 1, seconds / 2)
    return None


def has_other_coding(headers: Iterable[tuple[bytes, bytes]]) -> bool:
    """Only chunked is undone. Passing on another without its header would corrupt the body."""
    codings = [value for name, value in headers if len(name) == 17 and name.lower() == b"transfer-encoding"]
    return bool(codings) and b",".join(codings).strip().lower() != b"chunked"


class Lines:
    """One for each engine."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.accepted_by: Dsp | None = None  # which has lately been content with our certificate
        self.dsp_certificate_end: float | None = None


class Line:
    __slots__ = ("_lines", "_retire_at", "_tls", "_transport", "dsp", "idle_seconds", "rejected", "spare")

    def __init__(self, lines: Lines, dsp: Dsp, transport: asyncio.Transport) -> None:
        gate = lines.gate
        self._lines, self._transport = lines, transport
        self._tls: ssl.SSLObject | None = transport.get_extra_info("ssl_object")
        self.dsp: Dsp | None = dsp  # None once it is too old for another request
        # Spread out, so that those opened together are not all replaced together.
        self._retire_at = gate.clock() + gate.config.timeouts.upstream_age_seconds * random.uniform(0.8, 1)
        self.idle_seconds = math.inf
        self.spare: socket.socket | None = None
        self.rejected = ""  # how the DSP refused the handshake, in which case it has read no request
        if self._tls:
            self.watch()

    async def vet(self, connect_seconds: float) -> None:
        """Before the first request. Raises an OSError if the connection cannot be used.

        In TLS 1.3 our side of the handshake ends before the DSP has looked at our certificate, and some
        servers refuse one by closing with no alert. Only if nothing was sent is it then sure that nothing was
        seen. So until the DSP has accepted a connection, each waits for a session ticket, or for a moment.
        """
        lines, tls, dsp = self._lines, self._tls, self.dsp
        if tls and (shown := tls.getpeercert()):
            lines.dsp_certificate_end = ssl.cert_time_to_seconds(str(shown["notAfter"]))
        if tls and (trust := trust_of(tls.context)) and trust.verdict(trust.chain_of(tls)).fault == "revoked":
            raise ssl.SSLCertVerificationError(1, "the DSP's certificate has been revoked")
        if tls and tls.version() == "TLSv1.3" and lines.accepted_by is not dsp:
            least, most = _VERDICT_SECONDS
            for _ in range(int(min(most, max(least, 2 * connect_seconds)) / 0.002)):
                await asyncio.sleep(0.002)
                if not self._is_open() or (tls.session and tls.session.has_ticket):
                    break
        if self._is_open():
            lines.accepted_by = dsp
        elif tls:
            await asyncio.sleep(0.002)  # for the loop to say why
            raise ssl.SSLError(1, self.rejected or "closed after the handshake: check upstream.certificate")
        else:
            raise ConnectionResetError("closed at once")

    def _is_open(self) -> bool:
        return not self._transport.is_closing()

    def is_spent(self, now: float, idle_since: float) -> bool:
        """Whether it is to carry no more requests."""
        gate = self._lines.gate
        if now >= self._retire_at:
            self.dsp = None
        longest = min(self.idle_seconds, gate.config.timeouts.upstream_idle_seconds)
        return self.dsp is not gate.dsp or now - idle_since > longest

    def watch(self) -> None:
        """For a request that the DSP may cut short: a large one, or the first over TLS.

        When a write fails, the loop closes the socket without reading what had arrived. A second descriptor
        keeps that, be it an early 413 or an alert.
        """
        if self.spare is None and (own := self._transport.get_extra_info("socket")):
            with contextlib.suppress(OSError):
                self.spare = socket.socket(fileno=socket.dup(own.fileno()))  # type: ignore[attr-defined,unused-ignore]
                self.spare.setblocking(False)

    def unwatch(self) -> None:
        if self.spare:
            self.spare.close()
            self.spare = None

    def last_words(self, error: BaseException | None) -> bytes:
        """What the DSP sent that was never delivered. Call it once the connection has broken."""
        data, watched = b"", self.spare is not None
        if self.spare:
            self._lines.accepted_by = None
            with contextlib.suppress(OSError):
                data = self.spare.recv(_MOST_LAST_BYTES)
            self.unwatch()
        if self._tls and watched:
            sealed, data = data, b""
            try:
                vars(self._tls)["incoming"].write(sealed)
                while part := self._tls.read(_MOST_LAST_BYTES):
                    data += part
            except (ssl.SSLError, KeyError) as unread:
                error = error if isinstance(error, ssl.SSLError) else unread
        # Before TLS 1.3 such an alert comes in the handshake, or in a second one after the request.
        reason = getattr(error, "reason", None) or ""
        if self._tls and _REJECTED.search(reason) and _is_modern(self._tls):
            self.rejected = reason.lower().replace("_", " ")
        return data


def _is_modern(tls: ssl.SSLObject) -> bool:
    cipher = tls.cipher()  # version() says nothing once the connection has failed
    return cipher is not None and cipher[1] == "TLSv1.3"


def log_unreachable(error: BaseException | str) -> None:
    """No request has been sent, so the message cannot quote one."""
    log(logging.ERROR, "dsp-unreachable", error=str(error) or type(error).__name__)
