"""The fast engine: bare protocols with no task for each request. `_client` faces users, the pool the DSP."""

import asyncio

from gateway.engines._client import Connection
from gateway.engines.base import Engine, Link
from gateway.engines.httptools_pool import Pool
from gateway.proxy.gate import Gate


class HttptoolsEngine(Engine):
    name = "httptools"

    def __init__(self, gate: Gate) -> None:
        super().__init__(gate)
        self.pool = Pool(self)

    def protocol(self, link: Link) -> asyncio.Protocol:
        return Connection(self, self.pool, link)

    def sweep_dsp(self) -> None:
        self.pool.sweep()

    async def close_dsp(self) -> None:
        self.pool.close()
