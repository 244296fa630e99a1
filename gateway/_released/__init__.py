"""What exists only to keep released names working. Nothing else in Fairgate needs any of it.

An import path in MOVED gives the very module at its new path. Only old programs use the modules here.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Final

MOVED: Final = {
    "gateway.addresses": "gateway.runtime.addresses",
    "gateway.changes": "gateway.control.changes",
    "gateway.cluster.settings": "gateway.config.cluster",
    "gateway.dashboard": "gateway.monitoring.dashboard",
    "gateway.dashboard.advice": "gateway.monitoring.dashboard.advice",
    "gateway.dashboard.live": "gateway.monitoring.dashboard.live",
    "gateway.differences": "gateway.control.differences",
    "gateway.engines.failures": "gateway.upstream._dial",
    "gateway.engines.usual": "gateway._released.usual",
    "gateway.exchange": "gateway.proxy.exchange",
    "gateway.gate": "gateway.proxy.gate",
    "gateway.headers": "gateway.proxy.headers",
    "gateway.history.settings": "gateway.config.history",
    "gateway.holds": "gateway.proxy.holds",
    "gateway.identity": "gateway.proxy.identity",
    "gateway.inflate": "gateway.duis.inflate",
    "gateway.logs": "gateway.runtime.logs",
    "gateway.metrics": "gateway.monitoring.metrics",
    "gateway.months": "gateway.monthly.months",
    "gateway.notices": "gateway.monthly.notices",
    "gateway.operator_port": "gateway.control.operator_port",
    "gateway.plan": "gateway.monthly.plan",
    "gateway.priority": "gateway.config.priority",
    "gateway.publications": "gateway.monthly.publications",
    "gateway.proxy.recovery": "gateway.turns.recovery",
    "gateway.recovery": "gateway.turns.recovery",
    "gateway.repeating": "gateway.runtime.repeating",
    "gateway.replies": "gateway.proxy.replies",
    "gateway.reports": "gateway.history.reports",
    "gateway.reports.figures": "gateway.history.reports.figures",
    "gateway.reports.page": "gateway.history.reports.page",
    "gateway.reports.period": "gateway.history.reports.period",
    "gateway.settings": "gateway.config.settings",
    "gateway.shipped": "gateway.config.shipped",
    "gateway.srvs": "gateway.duis.srvs",
    "gateway.tally": "gateway.proxy.tally",
    "gateway.tls": "gateway.config.tls",
    "gateway.usage": "gateway.proxy.usage",
}


class OldPaths:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # An import gives whatever is in sys.modules once this returns.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def attribute(package: str, name: str) -> ModuleType:
    """For `gateway.tally` and the like, which importing another module used to leave on the package."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")
