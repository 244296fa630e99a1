"""What a sender can tell from a response about whether the DSP saw its request: docs/clients.md as code."""

import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import Final

from gateway.proxy.replies import Failure, Rejection

_NEVER_SEEN: Final = frozenset(failure.label for failure in Failure if not failure.maybe_seen)
_REJECTIONS: Final = frozenset(rejection.status for rejection in Rejection)


class Delivery(Enum):
    ANSWERED = auto()  # by the DSP, whatever it said
    REFUSED = auto()  # throttled: send it again after Retry-After
    UNREACHED = auto()  # it did not get as far as the DSP: back off, and send it again
    REJECTED = auto()  # the gateway will never take it as it stands
    UNKNOWN = auto()  # the DSP may have it


def proxy_error(headers: Mapping[str, str]) -> str:
    """The error in Proxy-Status. If there are several, the first comes from the proxy nearest the DSP."""
    found = re.search(r";\s*error=(\w+)", headers.get("Proxy-Status", ""))
    return found[1] if found else ""


def delivery_of(status: int, headers: Mapping[str, str]) -> Delivery:
    """`headers` must ignore letter case. A refusal is known by its header, as its status is a setting."""
    if "Throttle-Reason" in headers:
        return Delivery.REFUSED
    if "Throttle-Class" in headers or status < 400:
        return Delivery.ANSWERED
    if status in (502, 504):
        return Delivery.UNREACHED if proxy_error(headers) in _NEVER_SEEN else Delivery.UNKNOWN
    if status in _REJECTIONS and headers.get("Content-Type", "").startswith("application/problem+json"):
        return Delivery.UNREACHED if status == Rejection.TOO_SLOW.status else Delivery.REJECTED
    return Delivery.ANSWERED


def retry_after(headers: Mapping[str, str]) -> int:
    """Whole seconds, or 0 if it is not given so."""
    text = headers.get("Retry-After", "").strip()
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else 0
