"""What the engines share: accepting connections, bounding them, timing them out, and draining."""

import asyncio
import contextlib
import logging
import socket
import ssl
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Coroutine, Iterator
from typing import Any, Final

from gateway.engines import wire
from gateway.engines._handshakes import Handshakes
from gateway.engines._link import BODY as BODY
from gateway.engines._link import BUSY as BUSY
from gateway.engines._link import HANDSHAKE as HANDSHAKE
from gateway.engines._link import HEAD as HEAD
from gateway.engines._link import IDLE as IDLE
from gateway.engines._link import LINGERING as LINGERING
from gateway.engines._link import QUEUED as QUEUED
from gateway.engines._link import WRITING as WRITING
from gateway.engines._link import Link as Link
from gateway.engines._proxy_protocol import BadHeader, source_address
from gateway.engines._reconnects import Reconnects
from gateway.engines.outbox import Outbox
from gateway.proxy import replies
from gateway.proxy.gate import Gate
from gateway.proxy.identity import Peer, is_within
from gateway.proxy.replies import Rejection
from gateway.runtime import accepting, peek
from gateway.runtime.logs import log
from gateway.runtime.repeating import repeating
from gateway.upstream import Servers

EVICTED: Final = "evicted"
REFUSED: Final = "refused"
CLOSE_CAUSES: Final = (HANDSHAKE, IDLE, HEAD, BODY, WRITING, LINGERING, EVICTED, REFUSED)

SWEEP_SECONDS: Final = 0.1
# At a stop, a connection that was opened or used this lately may have a request on its way.
_GRACE_SECONDS: Final = 0.5


class Engine(ABC):
    name: str

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.now = gate.clock()  # as of the last sweep, to save reading the clock for each request
        self.draining = False
        self._second = 0
        self.outbox = Outbox()
        self.closed: Counter[str] = Counter()  # connections that the gateway ended, by cause
        self.handshakes, self.lines = Handshakes(gate), Servers(gate)
        self.reconnects = Reconnects(self.now)
        self._links: set[Link] = set()
        self._distrusted: set[Link] = set()
        self._by_client: defaultdict[str, set[Link]] = defaultdict(set)
        self._tasks: set[asyncio.Task[None]] = set()
        self._accepting, self._sweeping = contextlib.AsyncExitStack(), contextlib.AsyncExitStack()

    @abstractmethod
    def protocol(self, link: Link) -> asyncio.Protocol:
        """It must call `opened` and `lost`."""

    @abstractmethod
    def sweep_dsp(self) -> None:
        """Looks after the connections to the DSP."""

    @abstractmethod
    async def close_dsp(self) -> None: ...

    @property
    def connections(self) -> int:
        return len(self._links)

    async def start(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        self.handshakes.context = tls
        await self._accepting.enter_async_context(accepting(listener, self._admit, self._free_files))
        await self._sweeping.enter_async_context(repeating(self._sweep))

    def replace_tls(self, tls: ssl.SSLContext) -> None:
        """For new connections. Those that are open must satisfy its authorities too."""
        self.handshakes.context = tls
        self._review_trust()

    def certified(self) -> Iterator[tuple[Peer, tuple[bytes, ...]]]:
        return ((link.peer, link.chain) for link in self._links if link.chain)

    async def drain(self, seconds: float) -> None:
        """Stops accepting, and gives the requests under way this long to finish."""
        self.draining = True
        await self._accepting.aclose()
        grace_ends = time.monotonic() + _GRACE_SECONDS
        for _ in range(int(seconds / 0.02) + 1):
            await asyncio.sleep(0.02)
            if self.handshakes.queue.waiting:  # their requests are still to come
                grace_ends = time.monotonic() + _GRACE_SECONDS
            lately = self.now - _GRACE_SECONDS if time.monotonic() < grace_ends else float("inf")
            for link in [link for link in self._links if link.phase in (HANDSHAKE, IDLE)]:
                if link.since < lately:
                    self._end(link)
            if not self._links:
                break
        # With no wait between these, so that nothing is sent after the journal has said that it was not.
        self.gate.lives.stop()
        for link in list(self._links):
            self._end(link)
        for task in self._tasks:
            task.cancel()
        await self._sweeping.aclose()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self.handshakes.close()
        await self.close_dsp()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def opened(self, link: Link, transport: asyncio.Transport) -> None:
        link.transport, link.phase, link.since = transport, IDLE, self.now
        if link not in self._links:
            transport.abort()
            return
        name = None
        if tls := transport.get_extra_info("ssl_object"):
            self._uncount(link)
            link.peer = Peer(link.peer.address, tls, link.peer.via)
            chain = self.handshakes.finished(link.peer, tls)
            link.chain, name = chain or (), self.handshakes.name(link.peer)
            if chain is None:
                self._end(link, HANDSHAKE)
            elif not self._count(link):
                self._end(link, REFUSED)
        self.reconnects.opened[name or link.peer.address] += 1

    def lost(self, link: Link) -> None:
        self._links.discard(link)
        self._uncount(link)

    def _admit(self, client: socket.socket, address: Any) -> None:
        link, config = Link(Peer(address[0]), self.now), self.gate.config
        balancers = config.listen.proxy_protocol_from
        proxied = bool(balancers) and is_within(address[0], balancers)
        if self._make_room(self._links, config.limits.connections) and (proxied or self._count(link)):
            self._links.add(link)
            link.handshake = self.spawn(self._connect(link, client, proxied))
            # A task that is cancelled before it starts never gets to hand over the socket.
            link.handshake.add_done_callback(lambda _: None if link.transport else client.close())
        else:
            self.closed[REFUSED] += 1
            client.close()

    async def _connect(self, link: Link, client: socket.socket, proxied: bool) -> None:
        loop = asyncio.get_running_loop()
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if proxied:
                if not await peek(client, 1):
                    raise ConnectionResetError
                link.heard = True
                if source := await source_address(client):
                    link.peer = Peer(source, via=link.peer.address)
                link.heard = False
                if not self._count(link):
                    self._end(link, REFUSED)
                    return
            if context := self.handshakes.context:
                layer = await self.handshakes.shake(link, client, context)
                await loop.connect_accepted_socket(lambda: layer.under(self.protocol(link)), client)
                layer.data_received(b"")
            else:
                await loop.connect_accepted_socket(lambda: self.protocol(link), client)
        except (OSError, BadHeader) as error:
            self.closed[HANDSHAKE] += 1
            self.lost(link)
            if link.heard:
                self.handshakes.failed(link.peer, error)
            else:
                log(logging.DEBUG, "probe", peer=link.peer.address)

    def _review_trust(self) -> None:
        now = self.gate.wall_clock()
        self._distrusted = {
            link
            for link in self._links
            if link.chain and self.handshakes.withdraws(link.peer, link.chain, now)
        }
        self._end_distrusted()

    def _end_distrusted(self) -> None:
        """A request that was let in gets its answer first. Any that follows it gets a 403."""
        for link in [link for link in self._distrusted if link.phase not in (BUSY, WRITING)]:
            self._distrusted.remove(link)
            if link in self._links:
                self._end(link)

    def _free_files(self) -> None:
        self._make_room(self._links, len(self._links))

    def _count(self, link: Link) -> bool:
        if self.gate.clients and self.gate.clients.is_proxy(link.peer):
            return True  # it speaks for many
        client = link.peer.client
        if not self._make_room(self._by_client[client], self.gate.config.limits.connections_per_client):
            return False
        link.counted_as = client
        self._by_client[client].add(link)
        return True

    def _uncount(self, link: Link) -> None:
        if (client := link.counted_as) is not None:
            link.counted_as = None
            self._by_client[client].discard(link)
            if not self._by_client[client]:
                del self._by_client[client]

    def _make_room(self, links: Collection[Link], limit: int) -> bool:
        """Evicts those that have waited longest, so that hoarding connections keeps nobody out."""
        if len(links) < limit:
            return True
        waiting = sorted((link for link in links if link.phase != BUSY), key=lambda link: link.since)
        # However many addresses they come from, unfinished handshakes cannot push out the kept connections.
        if len(unfinished := [link for link in waiting if not link.transport]) > len(links) / 2:
            waiting = unfinished
        for link in waiting[: 1 + limit // 64]:  # several, so that each newcomer does not cost a sort
            self._end(link, EVICTED)
        return bool(waiting)

    async def _sweep(self) -> None:
        await asyncio.sleep(SWEEP_SECONDS)
        self.now = self.gate.clock()
        if (second := int(time.time())) != self._second:
            self._second = second
            replies.forget_shared()
            self._review_trust()
        self._end_distrusted()
        self.reconnects.review(self.now)
        timeouts = self.gate.config.timeouts
        allowed = {
            HANDSHAKE: timeouts.header_seconds,
            HEAD: timeouts.header_seconds,
            IDLE: timeouts.idle_seconds,
        }
        soonest = self.now - SWEEP_SECONDS - min(*allowed.values(), timeouts.body_seconds)
        for link in [
            link for link in self._links if link.since < soonest and link.phase not in (BUSY, QUEUED)
        ]:
            seconds = allowed.get(
                link.phase, timeouts.body_seconds + link.moved / timeouts.min_bytes_per_second
            )
            if self.now - link.since > seconds + SWEEP_SECONDS:
                if link.transport and link.phase in (HEAD, BODY):
                    reply = self.gate.reject(
                        Rejection.TOO_SLOW, "The request came too slowly.", link.peer.address
                    )
                    link.transport.write(wire.reply_bytes(reply, close=True))
                elif link.phase == HANDSHAKE and link.heard:
                    self.handshakes.note(link.peer, "timeout", f"not finished in {seconds:g} s")
                self._end(link, link.phase)
        self.sweep_dsp()

    def _end(self, link: Link, cause: str | None = None) -> None:
        if cause:
            self.closed[cause] += 1
        self.lost(link)
        if link.transport:
            self.outbox.flush()
            # Closing flushes what is written. Aborting soon after covers a client that will not read it.
            link.transport.close()
            # An evicted one's file is needed now.
            asyncio.get_running_loop().call_later(
                0 if cause == EVICTED else SWEEP_SECONDS, link.transport.abort
            )
        elif link.handshake:
            link.handshake.cancel()
