"""The two things that learning and giving out turns have in common: a request, and the room at the DSP."""

from collections.abc import Callable
from math import inf
from typing import Final, NamedTuple

from gateway.admission.terms import EXEMPT

WAITING: Final = "waiting"
SENT: Final = "sent"
REFUSED: Final = "refused"
DROPPED: Final = "dropped"
ENDED: Final = "ended"

# Past this size a request is firmware or the like: slow by nature, and no measure of the DSP.
LARGE_BYTES: Final = 64 * 1024
FEW_LARGE: Final = 4


class Ticket:
    """One admitted request, from asking for a turn to its answer. `kind` is its Throttle-Class."""

    def __init__(
        self, user: str, kind: str, srv: str, size: int, now: float, request_id: bytes = b""
    ) -> None:
        self.user = user
        self.kind = kind
        self.srv = srv
        self.large = size > LARGE_BYTES
        self.group = EXEMPT if kind == EXEMPT else srv  # of those that should take as long
        self.asked_at = now
        self.sent_at = now
        self.state: str = WAITING
        self.retry_after = 0
        self.wake: Callable[[], None] | None = None  # called when it stops waiting
        self.turn = 0
        self.seconds: float | None = None  # that the DSP took
        self.failed = False
        self.in_flight = 0.0  # as it left, itself included. 0 if it is not one of those that are timed
        self.forgiven = 0.0  # how long it would queue at a DSP of exactly the configured capacity
        self._request_id = request_id
        self._meter = ""

    @property
    def meter(self) -> str:
        """Its originator and target, between which order is kept. Most requests are never asked."""
        if not self._meter:
            self._meter = self._request_id[:47].decode().upper()
        return self._meter


class Room(NamedTuple):
    """What the DSP may be sent. The first four count requests in flight."""

    window: float = inf
    lending: float = inf  # borrowed requests and floods stop here, a little short of the window
    flood: float = inf  # of the third turn alone
    large: float = inf
    pace: float = inf  # requests a second, for a DSP that sheds and does not queue
    paced_user: str | None = None  # if the DSP sheds only this user's
    paces_owed: bool = True  # or borrowed requests alone, since other gateways have those to give up first
    # The kinds that may be refused. Until the DSP is shown to be weak, others are only delayed.
    refuses: frozenset[str] = frozenset()
    fixed: bool = False  # an operator set the window, so nothing goes past it
    retry_after: int = 1
