"""Who would have been throttled, had past traffic met this configuration."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Final

from allocator.errors import InputError
from allocator.tables.dates import UK
from gateway.admission import Admission, terms
from gateway.journal import (
    LOST,
    MICROSECONDS,
    Arrival,
    Gap,
    Record,
    Unreadable,
    plain,
    play_back,
    read_period,
)
from gateway.monthly.plan import load
from gateway.proxy import outcomes
from gateway.proxy.holds import Lanes
from gateway.proxy.replies import Rejection
from loadtests.lab._log_table import Request, read_log_table

COLUMNS: Final = (
    "user",
    "allocation",
    "requests",
    "within_allocation",
    *terms.OUTCOMES[1:],
    "throttled_srvs",
)
_MOST_REQUESTS: Final = 10_000_000
# A thinned refusal's SRV is not known, so these stand in for its Command Variant and name its lane.
_THINNED, _THINNED_PRIORITY = -2, -3


def replay(
    log: Path,
    config: Path,
    *,
    start: str | None = None,
    end: str | None = None,
    note: Callable[[str], None] = lambda _: None,
) -> list[list[object]]:
    """As if enforcing, with allocations from the portfolio and a DSP that never fails.

    `log` is a table, a journal or an access log. `note` is told of what was left out or guessed.
    """
    files, plan = load(config, lambda _: None)
    users = {plain(user).upper(): user for user in plan.limits.allocations} | dict(plan.senders)
    since, until = ((at or 0) / MICROSECONDS for at in read_period(start or "", end or "", dashes="--"))
    if (records := play_back(log, since, until)) is None:
        requests = [request for request in read_log_table(log, users, note) if since <= request[0] < until]
    else:
        requests = _from_records(records, users, log, note)
    requests.sort(key=lambda request: request[0])
    if requests:
        first, last = (
            f"{datetime.fromtimestamp(requests[index][0], UK):%Y-%m-%d %H:%M:%S %Z}" for index in (0, -1)
        )
        note(f"Replayed {len(requests):,} requests, from {first} to {last}.")

    admission, lanes, traffic = Admission(plan.limits), Lanes(), files.config.traffic
    lanes.configure(files.config.limits, traffic.priority_ceiling, traffic.transform_ceiling)
    decide = {
        lanes.ordinary: admission.ordinary,
        lanes.priority: admission.priority,
        lanes.exempt: admission.exempt,
    }
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    refused: defaultdict[str, set[str]] = defaultdict(set)
    for at, user, srv, variant in requests:
        lane = lanes.priority if variant == _THINNED_PRIORITY else lanes.of(srv, variant, plan.priority)
        now = at - requests[0][0]
        outcome = decide[lane](user, now).outcome if lane.under_ceiling(user, now) else terms.THROTTLED
        counts[user][outcome] += 1
        if outcome == terms.THROTTLED and srv:
            refused[user].add(srv)
    return [
        [
            user,
            plan.limits.allocations[user],
            got.total(),
            *(got[o] for o in terms.OUTCOMES),
            " ".join(sorted(refused[user])),
        ]
        for user, got in sorted(counts.items(), key=lambda item: (-item[1][terms.THROTTLED], item[0]))
    ]


def _reached_admission(arrival: Arrival) -> bool:
    """Or would have, with its sender in the portfolio."""
    if arrival.outcome == outcomes.REJECTED:
        return bool(arrival.srv) and arrival.reason == Rejection.UNKNOWN_SENDER.label
    return bool(arrival.srv) and arrival.reason != outcomes.INCOMPLETE


def _from_records(
    records: Iterator[Record], users: Mapping[str, str], log: Path, note: Callable[[str], None]
) -> list[Request]:
    requests: list[Request] = []
    gaps: list[Gap] = []
    srvs: dict[str, str] = {}  # one copy of each
    senders: set[str] = set()  # who has a request here: other senders' thinned entries were not admissible
    left_out: Counter[str] = Counter()
    unreadable: list[str] = []

    def check_room(more: int) -> None:
        if len(requests) + more > _MOST_REQUESTS:
            cause = f"has more than the limit of {_MOST_REQUESTS:,} requests"
            raise InputError(f"{cause}; choose a period with --from and --to", file=log)

    for record in records:
        if isinstance(record, Unreadable):
            unreadable.append(record.where)
        elif isinstance(record, str):
            note(f"warning: the journal is incomplete, so these counts may be too low. {record}")
        elif isinstance(record, Gap):
            gaps.append(record)
        elif not _reached_admission(record):
            left_out["rejected or incomplete"] += 1
        elif user := users.get(record.sender.upper()) or users.get(record.user.upper()):
            check_room(1)
            senders.add(record.user or record.sender)
            requests.append(
                (record.at, user, srvs.setdefault(record.srv, record.srv), record.command_variant)
            )
        else:
            left_out["from senders who are not in this portfolio"] += 1

    kept = len(requests)
    for gap in gaps:
        user = users.get(gap.who.upper())
        if gap.cause == LOST:
            left_out["lost before they could be written"] += gap.entries
        elif user is None or (gap.who not in senders and gap.who != user):
            left_out["thinned, and not from a user in this portfolio"] += gap.entries
        else:
            check_room(gap.entries)
            step = (gap.end - gap.start) / max(1, gap.entries)
            lane = _THINNED_PRIORITY if gap.kept_first else _THINNED
            requests += ((gap.start + index * step, user, "", lane) for index in range(gap.entries))
    if len(requests) > kept:
        note(f"Put back, evenly over their seconds: {len(requests) - kept:,} refusals that had been thinned.")
    for why, count in left_out.items():
        note(f"Left out: {count:,} {why}.")
    if unreadable:
        more = f" and {len(unreadable) - 1:,} more" if len(unreadable) > 1 else ""
        note(f"Left out, as cut short or damaged: {unreadable[0]}{more}.")
    return requests
