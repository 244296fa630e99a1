"""The meters behind the mock DSP. Each answers a command later, by a POST to the user's own receiver."""

import asyncio
import contextlib
import logging
import math
import random
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from ssl import SSLContext
from typing import Final
from urllib.parse import urlsplit

import aiohttp

from allocator.errors import InputError
from gateway.duis import Header
from gateway.runtime.addresses import check_host
from loadtests import _failures
from loadtests._answers import SENT_TO_THE_METER, from_the_meter, meter_unreachable

USUAL_SECONDS: Final = (0.2, 1.0)
_LATE_SECONDS: Final = 30
_AGAIN_SECONDS: Final = 1  # before a repeat, or the second try. Each later wait is doubled
_TRIES: Final = 4
_POST_SECONDS: Final = 5
_MOST_PENDING: Final = 100_000

_log: Final = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class Post:
    """One response, or its repeat. Times are on the clock that `Meters` was given."""

    is_alert: bool
    is_repeat: bool
    at: float  # when it was first tried
    accepted_at: float = math.inf
    status: int = 0  # the receiver's last
    error: str = ""  # why it was last not accepted

    @property
    def accepted(self) -> bool:
        return self.accepted_at < math.inf


class Meters:
    def __init__(
        self,
        url: str,
        seed: int = 1,
        *,
        tls: SSLContext | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        try:
            parts = urlsplit(url)
            check_host(parts.hostname or "")
            is_usable = parts.scheme in ("http", "https") and parts.port != 0
        except ValueError:
            is_usable = False
        if not is_usable:
            raise InputError(f"--respond-to: {url!r} is not a URL such as http://127.0.0.1:8090/responses")
        self._url, self._tls, self._clock = url, tls, clock
        self._rng = random.Random(seed)
        self._pending: set[asyncio.Task[None]] = set()
        self._last_error = ""
        self.counts: Counter[str] = Counter(delivered=0, undelivered=0)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        connector = aiohttp.TCPConnector(ssl=self._tls or True)
        # Not a total, which would count the wait for one of the connections.
        timeout = aiohttp.ClientTimeout(sock_connect=_POST_SECONDS, sock_read=_POST_SECONDS)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._session:
            try:
                yield
            finally:
                for task in self._pending:
                    task.cancel()
                await asyncio.gather(*self._pending, return_exceptions=True)

    def command(self, header: Header, failure: str = "") -> list[Post]:
        """For a request that came to the DSP and met this failure. The list fills as posts begin."""
        posts: list[Post] = []
        if header.command_variant not in SENT_TO_THE_METER or failure not in _failures.WITH_A_RESPONSE:
            return posts
        if len(self._pending) >= _MOST_PENDING:
            self.counts["undelivered"] += 1
        else:
            self._pending.add(task := asyncio.create_task(self._respond(header, failure, posts)))
            task.add_done_callback(self._pending.discard)
        return posts

    async def _respond(self, header: Header, failure: str, posts: list[Post]) -> None:
        await asyncio.sleep(_LATE_SECONDS if failure == _failures.LATE else self._rng.uniform(*USUAL_SECONDS))
        is_alert = failure == _failures.UNREACHABLE
        xml = (meter_unreachable if is_alert else from_the_meter)(header)
        posts.append(first := Post(is_alert, False, self._clock()))
        await self._deliver(xml, first)
        if failure == _failures.TWICE and first.accepted:
            await asyncio.sleep(_AGAIN_SECONDS)
            posts.append(repeat := Post(is_alert, True, self._clock()))
            await self._deliver(xml, repeat)

    async def _deliver(self, xml: bytes, post: Post) -> None:
        headers = {"Content-Type": "application/xml"}
        for tried in range(_TRIES):
            await asyncio.sleep(_AGAIN_SECONDS * 2 ** (tried - 1) if tried else 0)
            try:
                async with self._session.post(
                    self._url, data=xml, headers=headers, allow_redirects=False
                ) as answer:
                    post.status = answer.status
            except (aiohttp.ClientError, TimeoutError) as error:
                post.error = f"no answer ({str(error) or 'it timed out'})"
            else:
                if answer.status // 100 == 2:
                    post.accepted_at = self._clock()
                    self.counts["delivered"] += 1
                    return
                post.error = f"status {answer.status}"
            if post.error != self._last_error:
                self._last_error = post.error
                _log.warning(
                    "warning: a meter's response was posted to %s, and got %s", self._url, post.error
                )
        self.counts["undelivered"] += 1
