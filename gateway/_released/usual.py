"""`gateway.engines.usual`: one head of the usual shape, as an object."""

import re
from typing import Final

from gateway.admission import Decision
from gateway.engines import wire
from gateway.proxy.gate import Dsp
from gateway.proxy.headers import to_user
from gateway.proxy.replies import Headers, standing

_FIELDS: Final = rb"((?:\r\n[A-Za-z0-9_-]+: [!-~][ -~]*(?<! )){1,80})"
_REQUEST: Final = re.compile(rb"POST (/[A-Za-z0-9/._~%?=&-]*) HTTP/1\.1" + _FIELDS)
_ANSWER: Final = re.compile(rb"HTTP/1\.1 (?!204|304)([2-5][0-9][0-9]) ((?:[A-Za-z][A-Za-z ]*)?)" + _FIELDS)
_UNUSUAL: Final = re.compile(
    rb"\n(?:(?:content-encoding|expect|proxy-connection|transfer-encoding|upgrade):"
    rb"|connection: (?!keep-alive(?:\r|$)))",
    re.I,
)
_LENGTH: Final = rb"[1-9][0-9]{0,4}"
_HOST: Final = rb"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])(?::[0-9]+)?"


def _headers(fields: bytes) -> Headers:
    return [(name, value) for name, _, value in (line.partition(b": ") for line in fields.split(b"\r\n")[1:])]


def _only(fields: bytes, lower_name: bytes, pattern: bytes) -> bytes | None:
    """That header's value, if there is just one, and it and the others are usual."""
    values = [value for name, value in _headers(fields) if name.lower() == lower_name]
    is_usual = len(values) == 1 and re.fullmatch(pattern, values[0]) and not _UNUSUAL.search(fields)
    return values[0] if is_usual else None


class UsualRequest:
    """The head of a POST that keeps its connection, declares its length, and has no coding or expectation."""

    __slots__ = ("headers", "length", "onward", "onward_to", "target")

    def __init__(self, target: bytes, fields: bytes, length: bytes) -> None:
        self.target, self.length, self.headers = target, int(length), _headers(fields)
        self.onward = b""
        self.onward_to: Dsp | None = None


class UsualAnswer:
    """The head of a final answer that keeps its connection and declares its length."""

    __slots__ = ("first_line", "for_user", "length", "status")

    def __init__(self, status: bytes, phrase: bytes, fields: bytes, length: bytes) -> None:
        self.status, self.length = int(status), int(length)
        self.first_line = b"HTTP/1.1 %b %b" % (status, phrase)
        self.for_user = wire.head(b"", to_user(_headers(fields), self.length))

    def as_bytes(self, decision: Decision | None, body: bytes) -> bytes:
        return wire.head(self.first_line, standing(decision) if decision else [])[:-4] + self.for_user + body


def usual_request(head: bytes) -> UsualRequest | None:
    found = _REQUEST.fullmatch(head)
    length = found and _only(found[2], b"host", _HOST) and _only(found[2], b"content-length", _LENGTH)
    return UsualRequest(found[1], found[2], length) if found and length else None


def usual_answer(head: bytes) -> UsualAnswer | None:
    found = _ANSWER.fullmatch(head)
    length = found and _only(found[3], b"content-length", _LENGTH)
    return UsualAnswer(found[1], found[2], found[3], length) if found and length else None
