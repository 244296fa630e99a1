"""Each failure of docs/clients.md, on demand.

The DSP's failures really happen on the connection, so a gateway in front reports them as it would in life.
The gateway's own answers are copies, for a client that is pointed straight at the mock.
"""

import asyncio
import random
from collections.abc import Iterable, Mapping
from typing import Final

from aiohttp import web

from gateway.duis import Header
from gateway.proxy import replies
from loadtests import samples
from loadtests._http import LARGEST_BODY_BYTES

HEADER: Final = "Mock-Fail"
RETRY_AFTER_SECONDS: Final = 2  # more than 1, which a client that ignores the header often waits anyway
_ALLOCATION: Final = 10
_LONGEST_HANG_SECONDS: Final = 600

# What is written before the connection is closed.
_BROKEN: Final = {
    "drop": b"",
    "cut-short": b"HTTP/1.1 200 OK\r\nContent-Type: application/xml\r\nContent-Length: 500\r\n\r\n<?xml",
    "garbage": b"This is not HTTP.\r\n\r\n",
}
_ANSWER_LOST: Final = (*_BROKEN, "huge", "hang")
OF_THE_DSP: Final = ("dsp-500", "dsp-503", "dsp-error", *_ANSWER_LOST)
LATE, TWICE, UNREACHABLE = "meter-late", "meter-twice", "meter-unreachable"
OF_THE_METER: Final = (LATE, TWICE, UNREACHABLE, "meter-silent")
# The DSP acts on a request even if its own answer is then lost.
WITH_A_RESPONSE: Final = ("", LATE, TWICE, UNREACHABLE, *_ANSWER_LOST)
_REJECTIONS: Final = {rejection.label: rejection for rejection in replies.Rejection}
_PROXY_ERRORS: Final = {failure.label: failure for failure in replies.Failure}
OF_THE_GATEWAY: Final = (*replies.THROTTLE_REASONS, *_PROXY_ERRORS, *_REJECTIONS)
NAMES: Final = (*OF_THE_DSP, *OF_THE_METER, *OF_THE_GATEWAY)


def _unknown(name: str) -> str:
    return f"no failure {name!r}; choose from {', '.join(NAMES)}"


def parse_shares(texts: Iterable[str], *, has_meters: bool = False) -> dict[str, float]:
    """From texts such as `drop=5%`, `drop=0.05`, or `drop` for every request."""
    shares: dict[str, float] = {}
    for text in texts:
        name, equals, share = (part.strip() for part in text.partition("="))
        if name in shares:
            raise ValueError(f"{name} is given twice")
        if name in OF_THE_METER and not has_meters:
            raise ValueError(f"{name} needs --respond-to")
        try:
            shares[name] = float(share.removesuffix("%") if equals else 1) / (100 if "%" in share else 1)
        except ValueError:
            raise ValueError(f"{share!r} is not a share such as 5% or 0.05") from None
    _check(shares)
    return shares


def _check(shares: Mapping[str, float]) -> None:
    for name, share in shares.items():
        if name not in NAMES:
            raise ValueError(_unknown(name))
        if not 0 <= share <= 1:
            raise ValueError(f"the share for {name} must be from 0 to 100%, such as 5% or 0.05")
    if sum(shares.values()) > 1 + 1e-9:
        raise ValueError("the shares add up to more than 100%")


class Chances:
    def __init__(self, shares: Mapping[str, float], seed: int) -> None:
        _check(shares)
        self._shares, self._rng = shares, random.Random(seed)

    def draw(self) -> str:
        """The failure that the next request meets, if any."""
        left = self._rng.random()
        for name, share in self._shares.items():
            if (left := left - share) < 0:
                return name
        return ""


def gateways_answer(
    name: str,
    allocation: int = _ALLOCATION,
    refusal_status: int = 503,
    retry_after: int = RETRY_AFTER_SECONDS,
) -> web.Response:
    if name in _PROXY_ERRORS:
        reply = replies.failed(_PROXY_ERRORS[name])
    elif name in _REJECTIONS:
        reply = replies.problem(_REJECTIONS[name].status, name, "This failure was asked for.")
    else:
        reply = replies.throttled(name, allocation, retry_after, refusal_status)
    headers = [(key.decode(), value.decode()) for key, value in reply.headers]
    return web.Response(status=reply.status, headers=headers, body=reply.body)


async def inject(name: str, request: web.BaseRequest, header: Header) -> web.Response:
    if name not in NAMES:
        return web.Response(status=400, text=f"{HEADER}: {_unknown(name)}\n")
    if name in OF_THE_METER:
        return web.Response(status=400, text=f"{HEADER}: {name} needs --respond-to\n")
    if name in OF_THE_GATEWAY:
        return gateways_answer(name)
    if name in ("dsp-500", "dsp-503"):
        return web.Response(status=int(name[-3:]), text="This failure was asked for.\n")
    if name == "dsp-error":
        body = samples.response(header.request_id, header.srv, "E19")
        return web.Response(body=body, content_type="application/xml")
    if name == "huge":
        return web.Response(body=b" " * LARGEST_BODY_BYTES, content_type="application/xml")
    for _ in range(_LONGEST_HANG_SECONDS * 10 if name == "hang" else 0):
        if request.transport is None:
            break
        await asyncio.sleep(0.1)
    if request.transport:
        request.transport.write(_BROKEN.get(name, b""))
        request.transport.close()
    return web.Response()  # never sent
