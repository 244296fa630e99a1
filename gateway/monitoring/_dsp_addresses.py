"""The health of each of the DSP's addresses, as this gateway finds it: rows, metrics and notices."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Any, Final, Protocol

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from gateway.engines.base import Engine
from gateway.runtime import post_notice
from gateway.runtime.repeating import repeating
from gateway.upstream import STATES, Servers

_LOOK_EVERY_SECONDS: Final = 0.5


class _Host(Protocol):
    """All that this may use of a gateway."""

    engine: Engine
    registry: CollectorRegistry
    notices: dict[str, str]


def address_rows(servers: Servers) -> list[dict[str, Any]]:
    return [
        {
            "address": str(server.address),
            "name": server.name,
            "role": "standby" if server.is_standby else "main",
            "state": server.state,
            "connections": server.connections,
            "failures": server.failures,
            "cause": server.unreachable,
        }
        for server in servers.shown()
    ]


def _notices(servers: Servers) -> dict[str, str]:
    shown, address, look_up = servers.shown(), "", ""
    aside = [
        f"{each.address} ({each.unreachable or 'its answers fail'})" for each in shown if each.is_set_aside
    ]
    if 0 < len(aside) < len(shown):  # if it is all of them, there is advice on the DSP as a whole
        address = f"Part of the DSP is set aside: {', '.join(aside)}. The rest is in use. Tell its operator."
    if failed := [f"{name} ({cause})" for name, cause in servers.failed_look_ups().items() if cause]:
        look_up = (
            f"Cannot look up {', '.join(failed)}. Any addresses found before are still used, "
            "but a restart would forget them. Check the name and the resolver."
        )
    return {"dsp-addresses": address, "dsp-look-up": look_up}


class _Metrics(Collector):
    def __init__(self, servers: Servers) -> None:
        self._servers = servers

    def collect(self) -> Iterator[Metric]:
        states = GaugeMetricFamily(
            "fairgate_dsp_address_state", "1 for each address's present state.", labels=["address", "state"]
        )
        connections = GaugeMetricFamily(
            "fairgate_dsp_address_connections", "Open connections to each address.", labels=["address"]
        )
        failures = CounterMetricFamily(
            "fairgate_dsp_address_failures", "Failures to connect or answer, and 5xx.", labels=["address"]
        )
        for server in self._servers.shown():
            for state in STATES:
                states.add_metric([str(server.address), state], state == server.state)
            connections.add_metric([str(server.address)], server.connections)
            failures.add_metric([str(server.address)], server.failures)
        opened = CounterMetricFamily(
            "fairgate_dsp_connections_opened",
            "Connections to the DSP, by TLS handshake.",
            labels=["handshake"],
        )
        for kind, count in self._servers.opened.items():
            opened.add_metric([kind], count)
        failing = sum(map(bool, self._servers.failed_look_ups().values()))
        yield from (states, connections, failures, opened)
        yield GaugeMetricFamily("fairgate_dsp_names_failing", "Names whose last look-up failed.", failing)


@asynccontextmanager
async def attach_dsp_addresses(service: _Host) -> AsyncIterator[None]:
    async def look() -> None:
        for subject, notice in _notices(service.engine.lines).items():
            post_notice(service.notices, subject, notice)
        await asyncio.sleep(_LOOK_EVERY_SECONDS)

    service.registry.register(_Metrics(service.engine.lines))
    async with repeating(look):
        yield
