"""What a scorecard says beside its checks: habits that will hurt, and what the scores leave out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Final

from gateway.duis import CRITICAL_SRVS
from loadtests.rehearsal._record import Attempt, Record
from loadtests.rehearsal._tap import MOST_ATTEMPTS

_MOST_CAUSES: Final = 5
_LEAST_NEEDLESS_CONNECTIONS: Final = 10


def stall(attempts: Sequence[Attempt], now: float, patience_seconds: float, *, has_meters: bool) -> str:
    """Why the client may have gone quiet, if it has."""
    last = next((attempt for attempt in reversed(attempts) if attempt.reached_the_meter), None)
    if not last or last.settled_at <= now or attempts[-1].turned_away:
        return ""
    if (quiet := now - attempts[-1].known_at) < patience_seconds:
        return ""
    if not has_meters:
        why = "No meter answers unless you give --respond-to URL."
    elif any(each.is_alert for each in last.posts):
        why = "An alert came in its place, which names the request in CommandRequestID."
    else:
        why = "None has been accepted. A response can be late or missing, so wait only so long."
    waiting = f"It may be waiting for a meter's response to {last}."
    return f"The client has sent nothing for {quiet:.0f} s. {waiting} {why}"


def _reconnecting(attempts: Sequence[Attempt]) -> Iterator[str]:
    """Requests that overlap need a connection each, so those do not count against the client."""
    changes = sorted(change for each in attempts for change in ((each.at, 1), (each.answered_at, -1)))
    needed = max(accumulate(step for _, step in changes), default=0)
    opened = sum(attempt.new_connection for attempt in attempts)
    if opened - needed >= max(_LEAST_NEEDLESS_CONNECTIONS, (len(attempts) - needed) / 2):
        yield (
            f"The client opened {opened:,} connections for {len(attempts):,} attempts, where {needed:,} "
            "would have done. At a live gateway each costs a TLS handshake, which slows your own top-ups. "
            "Keep connections open: share one HTTP session or agent among all requests."
        )


def warnings(record: Record, unscored: Mapping[str, int], client_status: int | None) -> Iterator[str]:
    if not record.attempts:
        yield "No request came from this user. Check the address, any certificates, and the originator ID."
    if len(record.attempts) >= MOST_ATTEMPTS:
        yield f"The rehearsal ended early, at its limit of {MOST_ATTEMPTS:,} attempts."
    if client_status:
        yield f"The client exited with status {client_status}."
    causes = Counter(unscored).most_common()
    for cause, count in causes[:_MOST_CAUSES]:
        yield f"Not scored: {count:,} {cause}."
    if others := sum(count for _, count in causes[_MOST_CAUSES:]):
        yield f"Not scored: {others:,} more, for other causes."
    yield from _reconnecting(record.attempts)
    for attempt in record.attempts:
        if attempt.message.srv in CRITICAL_SRVS and (variant := attempt.message.command_variant) <= 3:
            yield (
                f"{attempt} is critical, but has Command Variant {variant}. The mock lets that pass. The DCC "
                "needs a transform (4), then a signed pre-command (5, 6 or 7)."
            )
            break
