"""Reading past traffic from a table, which may have lost detail in a spreadsheet."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Final

from allocator.errors import InputError
from allocator.tables import read_table
from gateway.duis import CRITICAL_SRVS
from gateway.duis.srvs import WELL_FORMED, why_unknown
from gateway.journal import plain

_ALIASES: Final = {"time": ["timestamp", "at"], "sender": ["user", "eui64", "originator"]}
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_MOST_SRVS_NAMED: Final = 5
_DAY_NUMBERS: Final = range(43_831, 51_136)  # 2020 to 2039
_YEAR_2200: Final = 7_258_118_400

Request = tuple[float, str, str, int]  # its time, user, SRV and Command Variant


def read_log_table(log: Path, users: Mapping[str, str], note: Callable[[str], None]) -> list[Request]:
    requests: list[Request] = []
    srvs: Counter[str] = Counter()
    may_be_transforms, written = 0, _DAY  # the finest unit that any time is written in
    for row in read_table(log, ("time", "sender", "srv"), ("command_variant",), _ALIASES):
        sender, srv = row.text("sender"), row.text("srv")
        if (user := users.get(plain(sender).upper())) is None:
            raise row.error("sender", f"{sender!r} is neither a user nor an EUI-64 in the portfolio")
        if not WELL_FORMED.fullmatch(srv):
            raise row.error("srv", f"{srv!r} is not an SRV such as 4.8.1")
        if not 0 <= (at := row.timestamp("time")) < _YEAR_2200:
            raise row.error("time", f"{row.text('time')!r} is not between 1970 and 2200")
        variant = row.integer("command_variant", default=None)
        requests.append((at, user, srv, 1 if variant is None else variant))
        srvs[srv] += 1
        may_be_transforms += variant is None and srv in CRITICAL_SRVS
        if written > 1:
            written = min(written, _unit_of(row.text("time")))
    if requests and written == _DAY:
        raise InputError("has dates but no times of day, so no rate can be known", file=log, column="time")
    if requests and all(int(at) in _DAY_NUMBERS for at, *_ in requests):
        cause = (
            "may be a spreadsheet's day numbers, and not seconds; write dates and times, with their seconds"
        )
        raise InputError(cause, file=log, column="time")
    unknown = [(srv, count) for srv, count in srvs.most_common() if why_unknown(srv)]
    for srv, count in unknown[:_MOST_SRVS_NAMED]:
        note(f"Check the SRV of {count:,} requests: {why_unknown(srv)}")
    if others := unknown[_MOST_SRVS_NAMED:]:
        note(f"Check {len(others):,} more SRVs that DUIS does not have.")
    if may_be_transforms:
        note(f"Guessed: none of {may_be_transforms:,} critical requests is a transform. Add command_variant.")
    return _spread(requests, written, note)


def _unit_of(time: str) -> int:
    if re.search(r"\d:\d\d:\d|\d{9}|T\d{6}|^[\d.,]+$", time) and not re.fullmatch(r"20\d{6}", time):
        return 1
    return _MINUTE if re.search(r"\d:\d\d|T\d", time) else _DAY


def _spread(requests: list[Request], written: int, note: Callable[[str], None]) -> list[Request]:
    """Times to the minute, as a spreadsheet saves them, would make a minute's traffic come at one instant."""
    if not requests or any(at % 1 for at, *_ in requests):
        return requests
    times, together = {int(at) for at, *_ in requests}, Counter(request[:2] for request in requests)
    if len(together) == len(requests):
        return requests
    if any(at % _MINUTE for at in times) or (len(times) == 1 and written == 1):
        note("Guessed: the times are whole seconds, so each second's requests are taken to come at once.")
        return requests
    # Half-hourly times, say, show only in the steps between them.
    step = math.gcd(_HOUR, *times) if len(times) > 2 else _MINUTE
    note(
        f"Guessed: the times go in steps of {step} seconds, so each user's requests are spread evenly over "
        "each step. That hides any bursts, so there may have been more refusals."
    )
    placed: Counter[tuple[float, str]] = Counter()
    spread = []
    for at, user, srv, variant in requests:
        spread.append((at + step * placed[at, user] / together[at, user], user, srv, variant))
        placed[at, user] += 1
    return spread
