"""Notices that transforms do not meet the queue that other requests meet, and so need not take turns."""

from math import inf
from typing import Final

_SMOOTHING: Final = 0.125  # the weight of the latest answer
_CLEAR_QUEUE_SECONDS: Final = 0.2  # for others, which transforms could not have missed
_DELAYED_SECONDS: Final = 0.08  # over their best, at which transforms are meeting a queue


class Transforms:
    def __init__(self) -> None:
        self.are_apart, self._usual, self._best = False, inf, inf

    def answered(self, seconds: float, others_delay: float) -> None:
        self._usual = seconds if self._usual == inf else self._usual + _SMOOTHING * (seconds - self._usual)
        self._best = min(self._best, self._usual)
        is_clear = others_delay > max(_CLEAR_QUEUE_SECONDS, self._best / 2)  # distance blurs a delay
        self.are_apart = self._usual < self._best + _DELAYED_SECONDS and (self.are_apart or is_clear)
