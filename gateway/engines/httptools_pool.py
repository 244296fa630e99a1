"""The fast engine's side toward the DSP: keep-alive connections, one request at a time on each."""

import asyncio
import time
from collections.abc import Callable, Iterator
from typing import cast

import httptools

from gateway.engines import wire
from gateway.engines._lines import Line, has_other_coding, idle_seconds, log_unreachable
from gateway.engines._usual import UNUSUAL_STATUSES, Reader, Scanned, answer_bytes, scan_answer
from gateway.engines.base import SWEEP_SECONDS, Engine
from gateway.engines.failures import connect_failure
from gateway.proxy.exchange import SMALL_BYTES, Exchange
from gateway.proxy.gate import Dsp
from gateway.proxy.headers import first
from gateway.proxy.replies import Failure, Headers, Reply

Done = Callable[[Reply | bytes], None]


class _Connection(asyncio.Protocol):
    _done: Done
    _headers: Headers
    _body: bytearray

    def __init__(self, pool: "Pool", dsp: Dsp) -> None:
        self._pool, self._outbox, self.dsp, self.since = pool, pool.engine.outbox, dsp, pool.engine.now
        self._parser = httptools.HttpResponseParser(self)
        self.exchange: Exchange | None = None
        self._unsent: Iterator[bytes] | None = None
        self._paused = self._heard = self._has_head = self._complete = self._keep = False
        self._phrase, self._status, self._unparsed = b"", 0, 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.line = Line(self._pool.engine.lines, self.dsp, self.transport)
        self._pool.open.add(self)

    def send(self, exchange: Exchange, done: Done) -> None:
        self.exchange, self._done, self.since = exchange, done, self._pool.engine.now
        self._heard = self._has_head = self._complete = False
        if isinstance(exchange, Scanned) and exchange.reader.dsp is self.dsp:
            self._outbox.post(self.transport, exchange.as_bytes())
            return
        target, headers, chunks = exchange.for_dsp()
        head = wire.head(b"%b %b HTTP/1.1" % (exchange.method, target), headers)
        if len(chunks) > 1 or (chunks and len(chunks[0]) > SMALL_BYTES):
            self.line.watch()
        if len(chunks) == 1:
            self._outbox.post(self.transport, head + chunks[0])
        else:
            self._unsent = iter([head, *chunks])
            self._pump()

    def _pump(self) -> None:
        while self._unsent and not self._paused and not self.transport.is_closing():
            if (chunk := next(self._unsent, None)) is None:
                self._unsent = None
            else:
                self.transport.write(chunk)

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._pump()

    def data_received(self, data: bytes) -> None:
        if (exchange := self.exchange) is None:  # nobody asked
            self.transport.abort()
            return
        if not self._heard and len(data) <= SMALL_BYTES and exchange.method == b"POST":
            found = scan_answer(data)
            if found is not None:
                status, first_line, lines, noted, body, missing = found
                if not missing and status not in UNUSUAL_STATUSES:
                    self._keep = True
                    if noted and (seconds := idle_seconds(noted)) is not None:
                        self._keep_for(seconds)
                    self._hand_back(
                        exchange, answer_bytes(first_line, exchange.note_answer(status, 0, body), lines, body)
                    )
                    return
        self._heard = True
        self._unparsed += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._keep = False
            if not self._complete:
                self.fail(Failure.PROTOCOL)
        if self._complete:
            self._answer()
        elif self._unparsed > wire.MOST_DSP_HEADER_BYTES:
            self.fail(Failure.PROTOCOL)

    def on_message_begin(self) -> None:
        if self._complete:
            raise httptools.HttpParserError("a second response")
        self._phrase, self._headers, self._body = b"", [], bytearray()

    def on_status(self, phrase: bytes) -> None:
        self._phrase += phrase

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._has_head:  # trailers are dropped
            self._headers.append((name, value))

    def on_headers_complete(self) -> None:
        self._status, self._unparsed = self._parser.get_status_code(), 0
        self._has_head = self._status >= 200
        if self._has_head and self.exchange and self.exchange.method == b"HEAD":
            self._complete, self._keep = True, False  # the parser would wait for a body
        elif self._has_head and self._status not in (204, 304) and has_other_coding(self._headers):
            self.fail(Failure.TRANSFER_CODING)

    def on_body(self, chunk: bytes) -> None:
        self._body += chunk
        self._unparsed = 0
        if self.exchange and not self.exchange.make_room(len(self._body)):
            self.fail(Failure.RESPONSE_TOO_LARGE)

    def on_message_complete(self) -> None:
        if self._has_head and not self._complete:
            self._complete, self._keep = True, self._parser.should_keep_alive()
            if (seconds := idle_seconds(self._headers)) is not None:
                self._keep_for(seconds)

    def _keep_for(self, seconds: float) -> None:
        self.line.idle_seconds, self._keep = seconds, self._keep and seconds > 0

    def connection_lost(self, error: Exception | None) -> None:
        self._pool.open.discard(self)
        if (unread := self.line.last_words(error)) and self.exchange:
            self.data_received(unread)
        if self.exchange is None:
            return
        if self.line.rejected and not self._heard:
            log_unreachable(self.line.rejected)
            self.fail(Failure.TLS)
        elif not self._has_head:
            self.fail(Failure.TERMINATED)
        elif error or first(self._headers, b"content-length") or first(self._headers, b"transfer-encoding"):
            self.fail(Failure.INCOMPLETE)
        else:  # the close marks the end of the body
            self._keep = False
            self._answer()

    def _answer(self) -> None:
        if exchange := self.exchange:
            reply = exchange.answered(self._status, self._phrase, self._headers, bytes(self._body))
            self._body.clear()
            self._hand_back(exchange, reply)

    def _hand_back(self, exchange: Exchange, reply: Reply | bytes) -> None:
        pool = self._pool
        self.exchange, self.since = None, pool.engine.now
        if self.line.spare:
            self.line.unwatch()
        if self._keep and not self._unsent and not self.transport.get_write_buffer_size():
            (pool.idle_for_priority if exchange.is_priority else pool.idle).append(self)
        else:
            self._unsent = None
            self.transport.abort()
        self._done(reply)

    def fail(self, failure: Failure) -> None:
        """The request is never sent again: the DSP may have seen it."""
        exchange, self.exchange, self._unsent = self.exchange, None, None
        self.transport.abort()
        if exchange:
            self._done(exchange.failed(failure))


class Pool:
    def __init__(self, engine: Engine) -> None:
        self.engine, self._gate = engine, engine.gate
        self._reader = Reader(engine.gate)
        self.open: set[_Connection] = set()
        self.idle: list[_Connection] = []  # the most recently used is last, and least likely to be stale
        # Kept apart, or a flood would take them as it starts, just when a new one is slowest to make.
        self.idle_for_priority: list[_Connection] = []

    def _current_reader(self) -> Reader:
        if self._reader.dsp is not self._gate.dsp:
            self._reader = Reader(self._gate)
        return self._reader

    def forward(self, exchange: Exchange, done: Done, usual: object = None) -> None:
        """`usual` is accepted and makes no difference."""
        while self.idle or (exchange.is_priority and self.idle_for_priority):
            connection = (self.idle_for_priority or self.idle if exchange.is_priority else self.idle).pop()
            if connection.line.dsp is self._gate.dsp and not connection.transport.is_closing():
                connection.send(exchange, done)
                return
            connection.transport.close()
        self.engine.spawn(self._connect(exchange, done))

    async def _connect(self, exchange: Exchange, done: Done) -> None:
        gate, loop = self.engine.gate, asyncio.get_running_loop()
        dsp, began, transport = gate.dsp, time.monotonic(), None
        try:
            async with asyncio.timeout(gate.config.timeouts.connect_seconds):
                transport, connection = await loop.create_connection(
                    lambda: _Connection(self, dsp), dsp.host, dsp.port, ssl=dsp.tls
                )
            await connection.line.vet(time.monotonic() - began)
        except Exception as error:  # of any kind, or the request would keep its place for ever
            if transport:
                transport.abort()
            log_unreachable(error)
            done(exchange.failed(connect_failure(error)))
        else:
            connection.send(exchange, done)

    def sweep(self) -> None:
        now, timeouts = self.engine.now, self.engine.gate.config.timeouts
        overdue = now - timeouts.response_seconds - SWEEP_SECONDS
        for connection in [each for each in self.open if each.exchange and each.since < overdue]:
            connection.fail(Failure.RESPONSE_TIMEOUT)
        # One that is busy is only marked by this, and is closed once it is idle.
        if spent := {each for each in self.open if each.line.is_spent(now, each.since)}:
            for idle in (self.idle, self.idle_for_priority):
                for connection in spent.intersection(idle):
                    connection.transport.close()
        for idle in (self.idle, self.idle_for_priority):
            idle[:] = [each for each in idle if not each.transport.is_closing()]

    def close(self) -> None:
        for connection in list(self.open):
            connection.transport.abort()
