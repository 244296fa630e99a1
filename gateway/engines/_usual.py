"""Messages of the usual shape, which the scanner reads in place of the parser.

Their headers are never taken apart. The scanner is given the rules of `proxy/headers.py` as a table, and
hands back the lines that go on in one piece, with only the few headers that some rule reads.
"""

from functools import lru_cache
from typing import Final

from gateway.admission import Decision
from gateway.engines import wire
from gateway.engines._scanner import DECLINE, DROP, NOTE, Scanner
from gateway.proxy import headers as header_rules
from gateway.proxy.exchange import Exchange
from gateway.proxy.gate import Gate
from gateway.proxy.identity import Peer, introduction
from gateway.proxy.replies import Headers, standing
from gateway.turns import SHED_STATUSES

# These change how a message is framed or read.
_UNUSUAL: Final = (b"proxy-connection", b"transfer-encoding", b"upgrade")
_UNUSUAL_IN_A_REQUEST: Final = (*_UNUSUAL, b"content-encoding", b"expect")
# Two have no body, and the DSP's refusals have a Retry-After to be read.
UNUSUAL_STATUSES: Final = frozenset({204, 304, *SHED_STATUSES})

scan_answer: Final = Scanner(
    dict.fromkeys((*header_rules.NOT_TO_USER, header_rules.OWN_PREFIX + b"*"), DROP)
    | dict.fromkeys(_UNUSUAL, DECLINE)
    | {b"keep-alive": DROP | NOTE}
).answer


class Reader:
    """Of requests, under the configuration that is now in force."""

    def __init__(self, gate: Gate) -> None:
        upstream, identity = gate.config.upstream, gate.config.identity
        self.dsp = gate.dsp  # a reload makes a new one
        self.keeps_host, self.introduces = upstream.preserve_host, upstream.identify_client
        self.before_target = b"POST " + self.dsp.prefix
        self.authority = self.dsp.authority
        table = dict.fromkeys(header_rules.NOT_TO_DSP, DROP) | dict.fromkeys(_UNUSUAL_IN_A_REQUEST, DECLINE)
        if self.introduces:
            table |= dict.fromkeys(header_rules.ABOUT_THE_CLIENT, DROP)
        noted = list(header_rules.TRACING)
        if self.keeps_host:
            noted.append(b"host")
        if identity.source == "header":
            noted.append(identity.header.lower().encode())
        for name in noted:
            is_dropped = self.introduces and header_rules.is_about_the_client(name)
            table[name] = table.get(name, DROP if is_dropped else 0) | NOTE
        self.scan = Scanner(table).request


class Scanned(Exchange):
    """Its headers are only those that were noted. `data` is all that was scanned."""

    def __init__(
        self, gate: Gate, peer: Peer, target: bytes, noted: Headers, lines: bytes, data: bytes, reader: Reader
    ) -> None:
        super().__init__(gate, peer, b"POST", target, noted)
        self._lines, self._data, self.reader = lines, data, reader

    def as_bytes(self) -> bytes:
        """What `for_dsp` would give, while its reader's configuration is still in force."""
        reader, lines = self.reader, self._lines
        host = header_rules.first(self.headers, b"host") if reader.keeps_host else None
        if reader.introduces:
            for name, value in introduction(self.peer, self.gate.clients, self.headers):
                lines += b"%b: %b\r\n" % (name, value)
        return b"%b%b HTTP/1.1\r\nHost: %b\r\n%b\r\n%b" % (
            reader.before_target,
            self.target,
            host or reader.authority,
            lines,
            self.depart()[0],
        )

    def for_dsp(self) -> tuple[bytes, Headers, list[bytes]]:
        self.headers = all_headers(self._data)
        return super().for_dsp()


def all_headers(scanned: bytes) -> Headers:
    lines = scanned.partition(wire.END_OF_HEAD)[0].split(b"\r\n")[1:]
    return [(name, value) for name, _, value in (line.partition(b": ") for line in lines)]


def answer_bytes(first_line: bytes, decision: Decision | None, lines: bytes, body: bytes) -> bytes:
    if decision is None:
        return b"%b\r\n%b\r\n%b" % (first_line, lines, body)
    before, after = _standing(decision.outcome, decision.allocation, decision.warning)
    return b"%b%b%b%b%b\r\n%b" % (first_line, before, str(decision.remaining).encode(), after, lines, body)


@lru_cache(maxsize=4096)
def _standing(outcome: str, allocation: int, warning: str) -> tuple[bytes, bytes]:
    """Those headers as lines, on either side of the number remaining."""
    before, _, after = wire.head(b"", standing(Decision(outcome, allocation, -1, warning))).partition(b"=-1")
    return before + b"=", after[:-2]
