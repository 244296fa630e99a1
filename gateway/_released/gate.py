"""The body of `Gate.refuse_again`."""

from gateway.admission import terms
from gateway.proxy import Route, replies
from gateway.proxy.gate import Gate
from gateway.proxy.identity import Peer
from gateway.proxy.replies import Headers, Reply


def refuse_again(gate: Gate, route: Route, peer: Peer, headers: Headers) -> Reply | None:
    """What an Exchange would answer to a small POST, if a refusal of its user still stands.

    With None, nothing has been counted, and an Exchange must decide. It leaves nothing in the journal.
    """
    user, lane = route.user, route.lane
    if lane is not gate.lanes.ordinary or user is None or gate.mode != "enforce":
        return None
    if lane.in_flight.held >= lane.in_flight.open_below:
        return None
    if gate.clients and (type(allowed := gate.clients.users(peer, headers)) is str or user not in allowed):
        return None
    if not (retry_after := gate.admitter.still_refused(user, gate.clock())):
        return None
    gate.tally.counts[user, route.srv, terms.THROTTLED, gate.reason] += 1
    status = gate.config.traffic.refusal_status
    return replies.throttled(gate.reason, gate.limits.allocations[user], retry_after, status)
