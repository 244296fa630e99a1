"""What a request costs in processor time, beside nginx under the same load."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Final

from loadtests.bench import _live, measures, servers

COLUMNS: Final = [
    *("proxy", "load", "job", "CPU us", "peer us", "of peer", "range", "of nginx, log"),
    *("a second", "% refused", "MB"),
]
MANY: Final = 5000
FLOODERS: Final = 200
LIVE: Final = "live"
PLAIN: Final = "plain"
TUNNEL: Final = "tunnel"  # the plain load, with mutual TLS on the clients' side alone
# Each row's load, and its proxy if that has another name.
ROWS: Final = {
    "Fairgate": (LIVE, ""),
    "Fairgate, Redis": (LIVE, ""),
    "Fairgate, 5,000 users": (LIVE, ""),
    "Fairgate, pure Python": (LIVE, ""),
    "Fairgate, aiohttp": (LIVE, ""),
    "Fairgate, mutual TLS": (TUNNEL, "Fairgate"),
    "Fairgate, plain": (PLAIN, "Fairgate"),
    "Fairgate, repeating": (PLAIN, "Fairgate"),
    "Fairgate, closing": (PLAIN, "Fairgate"),
    "HAProxy": (PLAIN, ""),
}
_TURN_SECONDS: Final = 2
_BESIDE_A_LOG: Final = ("Fairgate", "Fairgate, plain")


def costs(
    proxies: Mapping[str, Mapping[str, Callable[[bool], servers.Running]]],
    only: Sequence[str],
    turns: int,
    certificates: Path,
    peer: str,
) -> Iterator[list[object]]:
    """A proxy and its peer take turns, as a shared machine's speed changes by the minute."""
    for name, forward in itertools.product(only or ROWS, (True, False)):
        senders = [servers.eui(i) for i in range(MANY if forward else FLOODERS)] if "users" in name else []
        kind, contenders = ROWS[name][0], [ROWS[name][1] or name, peer]
        if name in _BESIDE_A_LOG and peer == "nginx":
            contenders.append("nginx, log")
        with contextlib.ExitStack() as stack:
            loads: list[Callable[[int], measures.Rate]] = []
            for each in contenders:
                proxy, settle = stack.enter_context(proxies[kind][each](forward)), each.startswith("Fairgate")
                if kind == LIVE:
                    loads.append(stack.enter_context(_live.load(proxy, certificates, senders, settle=settle)))
                else:
                    tunnel = None
                    if kind == TUNNEL:
                        tunnel = stack.enter_context(servers.tls_tunnel(proxy, certificates))
                    habit = name.partition(", ")[2]
                    loads.append(
                        partial(measures.saturate, proxy, through=tunnel, habit=habit, settle=settle)
                    )
                loads[-1](1)  # to warm up
            own, *peers = zip(*([load(_TURN_SECONDS) for load in loads] for _ in range(turns)), strict=True)
        rate = measures.Rate(*map(median, zip(*own, strict=True)))
        ratios, *beside_a_log = (
            sorted(a.cpu_microseconds / b.cpu_microseconds for a, b in zip(theirs, own, strict=True))
            for theirs in peers
        )
        yield [
            *(name, kind, "forward" if forward else "refuse", round(rate.cpu_microseconds, 1)),
            round(median(each.cpu_microseconds for each in peers[0]), 1),
            *(round(median(ratios), 2), f"{ratios[0]:.2f}-{ratios[-1]:.2f}"),
            round(median(beside_a_log[0]), 2) if beside_a_log else "",
            *(round(rate.per_second), round(100 * rate.refused_share), round(rate.megabytes)),
        ]
