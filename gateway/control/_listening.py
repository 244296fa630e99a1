"""Serves the operator port with few enough connections that idle ones can lock out nothing."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator
from typing import Any

from aiohttp import web

from gateway.config import OPERATOR_CONNECTIONS
from gateway.runtime import accepting


@contextlib.asynccontextmanager
async def serving(app: web.Application, listener: socket.socket) -> AsyncIterator[None]:
    busy: set[object] = set()
    opening: set[asyncio.Task[None]] = set()
    by_last_use: dict[web.RequestHandler, None] = {}

    @web.middleware
    async def note_use(request: web.Request, handler: Any) -> Any:
        by_last_use.pop(request.protocol, None)
        by_last_use[request.protocol] = None
        busy.add(request.protocol)
        try:
            return await handler(request)
        finally:
            busy.discard(request.protocol)

    def keep_at_most(count: int) -> None:
        for connection in [each for each in by_last_use if each.transport is None]:
            del by_last_use[connection]
        for connection in sorted(by_last_use, key=busy.__contains__)[: max(0, len(by_last_use) - count)]:
            del by_last_use[connection]
            if connection.transport:
                connection.transport.abort()

    async def connect(client: socket.socket) -> None:
        assert runner.server
        with contextlib.suppress(OSError):
            _, connection = await asyncio.get_running_loop().connect_accepted_socket(runner.server, client)
            by_last_use[connection] = None
            keep_at_most(OPERATOR_CONNECTIONS)

    def admit(client: socket.socket, address: object) -> None:
        opening.add(task := asyncio.create_task(connect(client)))
        task.add_done_callback(opening.discard)

    app.middlewares.insert(0, note_use)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=60)
    await runner.setup()
    try:
        async with accepting(listener, admit, lambda: keep_at_most(OPERATOR_CONNECTIONS // 8)):
            yield
    finally:
        await asyncio.gather(*opening)
        await runner.cleanup()
