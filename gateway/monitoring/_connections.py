"""What clients' new connections cost, and who keeps opening them."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Protocol

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from gateway.engines.base import Engine
from gateway.runtime import post_notice
from gateway.runtime.repeating import repeating


class _Host(Protocol):
    """All that this may use of a gateway."""

    engine: Engine
    registry: CollectorRegistry
    notices: dict[str, str]


class _Connections(Collector):
    def __init__(self, service: _Host) -> None:
        self._engine, self._notices = service.engine, service.notices

    def collect(self) -> Iterator[Metric]:
        handshakes = self._engine.handshakes
        finished = CounterMetricFamily(
            "fairgate_handshakes", "TLS handshakes that clients finished.", labels=["session"]
        )
        for session, count in handshakes.sessions.items():
            finished.add_metric([session], count)
        yield finished
        yield GaugeMetricFamily(
            "fairgate_handshakes_waiting", "TLS handshakes waiting for the gateway.", handshakes.queue.waiting
        )
        rates = GaugeMetricFamily(
            "fairgate_reconnects_per_second",
            "New connections from each client that keeps reconnecting.",
            labels=["client"],
        )
        for client, rate in self._engine.reconnects.rates.items():
            rates.add_metric([client], rate)
        yield rates

    async def look(self) -> None:
        rates = self._engine.reconnects.rates
        named = ", ".join(f"{client} ({rate:,.0f} a second)" for client, rate in rates.items())
        notice = f"New connections keep coming from {named}. Ask for connections to be kept open and reused."
        post_notice(self._notices, "reconnecting", named and notice)
        await asyncio.sleep(0.5)


@asynccontextmanager
async def attach_connections(service: _Host) -> AsyncIterator[None]:
    connections = _Connections(service)
    service.registry.register(connections)
    async with repeating(connections.look):
        yield
