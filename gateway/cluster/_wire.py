"""The arguments and the reply of admit.lua. They are packed, as JSON would take much of Redis's time."""

from collections.abc import Iterator, Sequence
from struct import Struct
from typing import Final, NamedTuple

from gateway.admission import Limits, memory
from gateway.admission.spare import SLOTS_PER_SECOND

_BATCH: Final = Struct("<5?13d")
_NAME_LENGTH: Final = Struct("<I")
_ASK: Final = Struct("<6d")
_REPLY: Final = Struct("<6d?")
_ANSWER: Final = Struct("<10d")
_RULES: Final = (
    memory.WINDOW_SECONDS,
    memory.HEADROOM_REQUESTS,
    memory.HEADROOM,
    memory.MOST_HEADROOM,
    memory.SHARED_OUT,
    memory.KEPT_WHEN_FULL_SECONDS,
    1 / SLOTS_PER_SECOND,
)


class Ask(NamedTuple):
    user: str
    allocation: int
    waiting: int
    settled: int = 0  # decided by the node itself
    taken: int = 0  # of those, passed
    own: int = 0  # of those, passed as `allocation`
    waited: float | None = None  # seconds since the first of these arrived. By default, the batch's


class Load(NamedTuple):
    """The whole cluster's last second."""

    asked: int = 0
    passed: int = 0
    priority: int = 0
    leasing: bool = False  # whether a node may pass requests first and report them afterwards
    began: float = 0.0  # when Redis began to count. It changes if Redis loses its counts


def keys_of(prefix: str, asks: Sequence[Ask]) -> list[str]:
    """Every key that the script may touch."""
    state = prefix + "admission"
    return [state, state + ":users", state + ":everyone", state + ":active"] + [
        f"{state}:of:{ask.user}" for ask in asks
    ]


def pack_batch(
    limits: Limits,
    asks: Sequence[Ask],
    priority: int,
    waited: float,
    now: float | None = None,
    *,
    own_clock: bool = True,
    resumed: bool = False,
) -> list[bytes]:
    """Without `now`, Redis works out the cluster's time. `resumed` means that Redis has answered before."""
    names, counts, all_settled, all_taken = [], [], 0, 0
    for user, allocation, waiting, settled, taken, own, its_wait in asks:
        name = user.encode()
        names.append(_NAME_LENGTH.pack(len(name)) + name)
        counts.append(
            _ASK.pack(allocation, waiting, settled, taken, own, waited if its_wait is None else its_wait)
        )
        all_settled, all_taken = all_settled + settled, all_taken + taken
    flags = (now is not None, own_clock, limits.borrowing, limits.recovering, resumed)
    figures = (now or 0.0, limits.total, limits.available, priority, all_settled, all_taken)
    return [_BATCH.pack(*flags, *figures, *_RULES), b"".join(names), b"".join(counts)]


def unpack_reply(reply: bytes) -> tuple[float, float, Load, Iterator[tuple[float, ...]]]:
    """The cluster's time, how far Redis's clock is ahead of it, the load, and an answer for each Ask."""
    now, redis_ahead, began, asked, passed, priority, leasing = _REPLY.unpack_from(reply)
    load = Load(int(asked), int(passed), int(priority), leasing, began)
    return now, redis_ahead, load, _ANSWER.iter_unpack(reply[_REPLY.size :])
