"""The three ways that sending ends: the DSP answered, it never got the request, or nobody knows."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass

from gateway.duis import NotDuis, parse, text_of


@dataclass(frozen=True)
class Answer:
    """The DSP's own answer, which may be an error."""

    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def code(self) -> str:
        """The DUIS ResponseCode, such as `I99`. Empty if the body is not a DUIS Response."""
        return self._text("Header/ResponseCode")

    @property
    def ok(self) -> bool:
        """Whether the DSP accepted the request: its code is information (I) or a warning (W)."""
        return self.status == 200 and self.code.startswith(("I", "W"))

    def _text(self, path: str) -> str:
        try:
            return text_of(parse(self.body), path)
        except NotDuis:
            return ""


@dataclass(frozen=True)
class PreCommand:
    """A transformed critical request, for the sender to check and sign."""

    request_id: str
    srv: str
    gbcs_version: str
    payload: bytes


def pre_command_in(answer: Answer, request_id: str, srv: str) -> PreCommand | None:
    try:
        payload = base64.b64decode(answer._text("Body//PreCommand/GBCSPayload"))
    except ValueError:
        return None
    version = answer._text("Body//PreCommand/GBCSVersion")
    return PreCommand(request_id, srv, version, payload) if payload and answer.ok else None


class _Unanswered(Exception):
    def __init__(self, request_id: str, reason: str, detail: str) -> None:
        super().__init__(request_id, reason, detail)
        self.request_id, self.reason, self.detail = request_id, reason, detail

    def __str__(self) -> str:
        return f"{self.request_id}: {self.reason}: {self.detail}"


class NotSent(_Unanswered):
    """No command reached the DSP, and the client has stopped trying. `reason` says why in one word."""


class MaybeSent(_Unanswered):
    """The DSP may have the request. Find out before sending it again."""
