"""What operators watch: Prometheus metrics, and the dashboard with its advice.

Both read counters from the side and are told of each finished second. Nothing on the request path calls them.
"""

from gateway.monitoring._connections import attach_connections
from gateway.monitoring._dsp_addresses import attach_dsp_addresses
from gateway.monitoring._upkeep import attach_upkeep

__all__ = ["attach_connections", "attach_dsp_addresses", "attach_upkeep"]
