"""The part of an Exchange that gives its fate to the journal, once."""

from gateway.admission import Decision
from gateway.proxy import _sink
from gateway.proxy.gate import Gate, Route
from gateway.proxy.identity import Peer
from gateway.proxy.replies import Headers


class Recorded:
    """A base class, so that a request needs no second object. The Exchange sets these."""

    _gate: Gate
    _journal: _sink.Sink | None
    _peer: Peer
    _headers: Headers
    _chunks: list[bytes]
    _route: Route | None
    _decision: Decision | None
    _user: str
    _id: bytes
    _would_refuse: str
    _finished_at: float
    _sent_at: float
    is_priority: bool

    def _request_id(self) -> bytes:
        """As it was sent, or empty. Ask before `close`."""
        return self._id if self._id or not self._chunks else _sink.likely_request_id(self._chunks[0])

    def _record_answer(self, status: int, now: float) -> None:
        if (decision := self._decision) is None:
            self._record(_sink.UNMETERED, "", status, -1, status >= 500, now=now)
        else:
            self._record(
                decision.outcome, self._would_refuse, status, decision.allocation, status >= 500, now=now
            )

    def _allocation(self) -> int:
        return self._gate._allocations.get(self._user, -1)

    def _record_no_answer(self) -> None:
        if self._sent_at:
            self._record(_sink.FAILED, _sink.STOPPED, -1, self._allocation(), True)
        else:
            self._record_refusal(
                _sink.DROPPED, _sink.CLIENT_GONE if self._finished_at else _sink.INCOMPLETE, -1
            )

    def _record_refusal(
        self, outcome: str, reason: str, status: int, retry_after: int = -1, detail: str = ""
    ) -> None:
        """For a request that the DSP never saw. A flood can make any number, so these may be thinned."""
        if not (journal := self._journal):
            return
        route = self._route
        kept_first = route is not None and route.lane is self._gate.lanes.priority
        if route and self._user and outcome != _sink.REJECTED:
            keeps = journal.keeps_refusal(route._name, kept_first)
        else:
            keeps = journal.keeps_rejection(self._request_id()[:23].decode().upper(), kept_first)
        if keeps:
            self._record(outcome, reason, status, self._allocation(), kept_first, retry_after, detail)
        self._journal = None

    def _record(
        self,
        outcome: str,
        reason: str,
        status: int,
        allocation: int,
        kept_first: bool,
        retry_after: int = -1,
        detail: str = "",
        now: float = 0.0,
    ) -> None:
        if not (journal := self._journal):
            return
        self._journal = None
        gate, route, peer, sent_at = self._gate, self._route, self._peer, self._sent_at
        now = now or gate.clock()
        arrived = self._finished_at or now
        journal.add(
            kept_first or self.is_priority,
            (
                gate.wall_clock() - (now - arrived),
                (sent_at or now) - arrived,
                now - sent_at if sent_at else -1.0,
                self._request_id(),
                journal.tags(self._headers),
                _sink.fate(
                    route._name if route and self._user else "",
                    route._kind if route else _sink.NO_KIND,
                    outcome,
                    reason,
                    status,
                    allocation,
                    retry_after,
                    peer.address,
                    peer.names[-1] if peer.names else "",
                    detail,
                ),
            ),
        )
