"""The reference engine: aiohttp's server and client."""

import socket
import ssl

import aiohttp
from aiohttp import web
from yarl import URL

from gateway.exchange import Exchange
from gateway.gate import Gate
from gateway.identity import Peer
from gateway.replies import Failure, Headers, Reply


def _text(headers: Headers) -> list[tuple[str, str]]:
    return [(name.decode(), value.decode(errors="surrogateescape")) for name, value in headers]


class AiohttpEngine:
    name = "aiohttp"

    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    @property
    def connections(self) -> int:
        return len(self._server.connections)

    async def start(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
        )
        self._server = web.Server(self._handle, access_log=None, auto_decompress=False)
        self._runner = web.ServerRunner(self._server)
        await self._runner.setup()
        await web.SockSite(self._runner, listener, ssl_context=tls, backlog=4096).start()

    async def drain(self, seconds: float) -> None:
        await self._runner.cleanup()
        await self._session.close()

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        peer = Peer(request.remote or "", request.get_extra_info("ssl_object"))
        target = request.raw_path.encode(errors="surrogateescape")
        exchange = Exchange(self._gate, peer, request.method.encode(), target, list(request.raw_headers))
        try:
            reply = await self._receive(exchange, request) or await self._forward(exchange)
            return web.Response(status=reply.status, headers=_text(reply.headers), body=reply.body)
        finally:
            exchange.close()

    async def _receive(self, exchange: Exchange, request: web.BaseRequest) -> Reply | None:
        if refusal := exchange.begin(request.content_length):
            return refusal
        async for chunk in request.content.iter_any():
            if refusal := exchange.feed(chunk):
                return refusal
        verdict = exchange.finish()
        return verdict if verdict is None or isinstance(verdict, Reply) else await verdict

    async def _forward(self, exchange: Exchange) -> Reply:
        target, headers, chunks = exchange.for_dsp()
        dsp = self._gate.dsp
        url = URL(
            f"{'https' if dsp.tls else 'http'}://{dsp.authority.decode()}{target.decode()}", encoded=True
        )
        try:
            async with self._session.request(
                exchange.method.decode(),
                url,
                headers=_text(headers),
                data=b"".join(chunks),
                ssl=dsp.tls or True,
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=self._gate.config.timeouts.response_seconds),
            ) as answer:
                phrase = (answer.reason or "").encode()
                return exchange.answered(answer.status, phrase, list(answer.raw_headers), await answer.read())
        except TimeoutError:
            return exchange.failed(Failure.RESPONSE_TIMEOUT)
        except aiohttp.ClientConnectorError:
            return exchange.failed(Failure.REFUSED)
        except aiohttp.ClientError:
            return exchange.failed(Failure.TERMINATED)
