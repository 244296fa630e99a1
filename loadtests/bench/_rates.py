"""What a request costs in processor time, beside nginx under the same load."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Final

from loadtests.bench import measures, servers

COLUMNS: Final = [
    *("proxy", "job", "CPU us", "nginx us", "of nginx", "range", "of nginx, log"),
    *("a second", "% refused", "MB"),
]
MANY: Final = 5000
FLOODERS: Final = 200
_TURN_SECONDS: Final = 2
_BESIDE_A_LOG: Final = ("Fairgate", "Fairgate, mutual TLS")


def costs(
    proxies: Mapping[str, Callable[[bool], servers.Running]],
    only: Sequence[str],
    turns: int,
    certificates: Path,
) -> Iterator[list[object]]:
    """A proxy and its nginx take turns, as a shared machine's speed changes by the minute."""
    names = only or [name for name in proxies if not name.startswith("nginx")]
    for name, forward in itertools.product(names, (True, False)):
        senders = [servers.eui(i) for i in range(MANY if forward else FLOODERS)] if "users" in name else []
        peer = "nginx, mutual TLS" if "TLS" in name else "nginx"
        with contextlib.ExitStack() as stack:
            loads = []
            for each in (name, peer, f"{peer}, log") if name in _BESIDE_A_LOG else (name, peer):
                proxy = stack.enter_context(proxies[each](forward))
                tunnel = (
                    stack.enter_context(servers.tls_tunnel(proxy, certificates)) if "TLS" in name else None
                )
                load = partial(
                    measures.saturate, proxy, senders=senders, through=tunnel, habit=name.partition(", ")[2]
                )
                loads.append(partial(load, settle=each.startswith("Fairgate")))
                loads[-1](1)  # to warm up
            own, *peers = zip(*([load(_TURN_SECONDS) for load in loads] for _ in range(turns)), strict=True)
        rate = measures.Rate(*map(median, zip(*own, strict=True)))
        ratios, *beside_a_log = (
            sorted(a.cpu_microseconds / b.cpu_microseconds for a, b in zip(theirs, own, strict=True))
            for theirs in peers
        )
        yield [
            *(name, "forward" if forward else "refuse", round(rate.cpu_microseconds, 1)),
            round(median(each.cpu_microseconds for each in peers[0]), 1),
            *(round(median(ratios), 2), f"{ratios[0]:.2f}-{ratios[-1]:.2f}"),
            round(median(beside_a_log[0]), 2) if beside_a_log else "",
            *(round(rate.per_second), round(100 * rate.refused_share), round(rate.megabytes)),
        ]
