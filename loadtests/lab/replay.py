"""Who would have been throttled: past traffic, through the gateway's admission."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Final

from allocator.errors import InputError
from allocator.files import MIB
from allocator.tables import read_table
from gateway.admission.terms import OUTCOMES, THROTTLED
from gateway.duis import TRANSFORM
from gateway.plan import load
from gateway.srvs import WELL_FORMED
from loadtests.lab.virtual import VirtualGateway

MOST_BYTES: Final = 256 * MIB
_ALIASES: Final = {"time": ["timestamp"], "sender": ["user", "eui64"], "command_variant": ["cv"]}


def _bare(eui: str) -> str:
    return eui.upper().replace("-", "").replace(":", "")


def replay(log: Path, config: Path, *, by_srv: bool = False) -> list[dict[str, object]]:
    """A row for each user, or each user and SRV. Nothing that is refused is sent again."""
    files, plan = load(config, lambda _: None)
    users = {_bare(eui): user for eui, user in plan.senders.items()}
    requests = []
    for row in read_table(
        log, ("time", "sender", "srv"), ("command_variant",), _ALIASES, max_bytes=MOST_BYTES
    ):
        sender, srv = row.text("sender"), row.text("srv")
        user = sender if sender in plan.limits.allocations else users.get(_bare(sender))
        if user is None:
            raise row.error("sender", f"{sender[:60]!r} is neither an EUI-64 nor a user in the portfolio")
        if not WELL_FORMED.fullmatch(srv):
            raise row.error("srv", f"{srv[:60]!r} is not an SRV such as 4.8.1; format the column as text")
        requests.append(
            (row.timestamp("time"), user, srv, row.integer("command_variant", 1) == int(TRANSFORM))
        )
    if not requests:
        raise InputError("has no requests", file=log)
    requests.sort(key=lambda request: request[0])
    gateway, began = VirtualGateway(files, plan), int(requests[0][0])
    counts: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for at, user, srv, transform in requests:
        counts[user, srv if by_srv else ""][gateway.decide(user, srv, at - began, transform).outcome] += 1
    return [
        {
            "user": user,
            **({"srv": srv} if by_srv else {}),
            "requests": count.total(),
            **{outcome: count[outcome] for outcome in OUTCOMES},
            "throttled_percent": round(100 * count[THROTTLED] / count.total(), 1),
        }
        for (user, srv), count in sorted(counts.items())
    ]
