"""One head of the usual shape as an object, for programs that use these names. The engine uses `_usual`."""

from typing import Final

from gateway.admission import Decision
from gateway.engines import _usual, wire
from gateway.engines._scanner import DECLINE, Scanner
from gateway.proxy.gate import Dsp
from gateway.proxy.headers import to_user

_SCANNER: Final = Scanner(dict.fromkeys(_usual._UNUSUAL_IN_A_REQUEST, DECLINE))


class UsualRequest:
    """The head of a POST that keeps its connection, declares its length, and has no coding or expectation."""

    __slots__ = ("headers", "length", "onward", "onward_to", "target")

    def __init__(self, target: bytes, fields: bytes, length: bytes) -> None:
        self.target, self.length, self.headers = target, int(length), _usual.all_headers(fields)
        self.onward = b""
        self.onward_to: Dsp | None = None


class UsualAnswer:
    """The head of a final answer that keeps its connection and declares its length."""

    __slots__ = ("first_line", "for_user", "length", "status")

    def __init__(self, status: bytes, phrase: bytes, fields: bytes, length: bytes) -> None:
        self.status, self.length = int(status), int(length)
        self.first_line = b"HTTP/1.1 %b %b" % (status, phrase)
        self.for_user = wire.head(b"", to_user(_usual.all_headers(fields), self.length))

    def as_bytes(self, decision: Decision | None, body: bytes) -> bytes:
        return _usual.answer_bytes(self.first_line, decision, self.for_user[2:-2], body)


def usual_request(head: bytes) -> UsualRequest | None:
    found = _SCANNER.request(head + wire.END_OF_HEAD)
    if not found or found[3]:
        return None
    return UsualRequest(found[0], head[head.index(b"\r") :], b"%d" % found[4])


def usual_answer(head: bytes) -> UsualAnswer | None:
    found = _SCANNER.answer(head + wire.END_OF_HEAD)
    if not found or found[4] or found[0] in (204, 304):
        return None
    return UsualAnswer(head[9:12], found[1][13:], head[len(found[1]) :], b"%d" % found[5])
