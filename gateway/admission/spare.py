"""Weighted max-min sharing of spare capacity, from the last second's demand."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import Final

SLOTS_PER_SECOND: Final = 20


def water_level(spare: float, wants: Iterable[tuple[int, int]]) -> float:
    """How much may be borrowed for each unit of allocation.

    `wants` holds (demand, allocation) for the users over their allocations. Those who ask for less than
    the level get what they ask for, and the rest is shared among the others.
    """
    modest_first = sorted(wants, key=lambda want: want[0] / want[1])
    weight = sum(allocation for _, allocation in modest_first)
    spare = level = max(0.0, spare)
    for demand, allocation in modest_first:
        level = spare / weight
        if demand - allocation >= level * allocation:
            break
        spare -= demand - allocation
        weight -= allocation
    return level


class Demand:
    """Each user's ordinary demand over the last second. The work follows the requests, not the users."""

    def __init__(self) -> None:
        self.open_slot: defaultdict[str, int] = defaultdict(int)
        self._closed_slots: deque[dict[str, int]] = deque()
        self._allocations: Mapping[str, int] = {}
        self._by_user: dict[str, int] = {}
        self._over: dict[str, tuple[int, int]] = {}
        self._guaranteed = 0

    def configure(self, allocations: Mapping[str, int]) -> None:
        by_user = self._by_user
        self._allocations, self._by_user, self._over, self._guaranteed = allocations, {}, {}, 0
        self._add(by_user, 1)

    def advance(self, slots: int) -> None:
        for _ in range(min(slots, SLOTS_PER_SECOND + 1)):
            self._add(self.open_slot, 1)
            self._closed_slots.append(self.open_slot)
            self.open_slot = defaultdict(int)
            if len(self._closed_slots) > SLOTS_PER_SECOND:
                self._add(self._closed_slots.popleft(), -1)

    def of(self, user: str) -> int:
        return self._by_user.get(user, 0) + self.open_slot.get(user, 0)

    def level(self, capacity: float) -> float:
        return water_level(capacity - self._guaranteed, self._over.values())

    def _add(self, counts: Mapping[str, int], sign: int) -> None:
        by_user, over, allocations = self._by_user, self._over, self._allocations
        for user, count in counts.items():
            before = by_user.pop(user, 0)
            after = before + sign * count
            if after:
                by_user[user] = after
            allocation = allocations.get(user, 0)  # a reload may have removed the user
            if after > allocation > 0:
                over[user] = (after, allocation)
                if before < allocation:
                    self._guaranteed += allocation - before
            elif allocation:
                over.pop(user, None)
                self._guaranteed += after - (before if before < allocation else allocation)
