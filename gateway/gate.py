"""The rules in force on the traffic port. An engine hands each request to an Exchange made with this."""

import logging
import ssl
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from gateway import replies, srvs
from gateway.admission import Admission, Admitter, Limits, terms
from gateway.config import Mode
from gateway.holds import Lanes
from gateway.identity import Clients
from gateway.logs import log
from gateway.plan import Files, Plan
from gateway.recovery import Recovery
from gateway.replies import Rejection, Reply
from gateway.tally import Tally


class Dsp(NamedTuple):
    """Where requests go. A reload makes a new one, and connections to the old are not used again."""

    host: str
    port: int
    authority: bytes
    prefix: bytes
    tls: ssl.SSLContext | None


class Gate:
    def __init__(
        self,
        files: Files,
        plan: Plan,
        clock: Callable[[], float] = time.monotonic,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self.clock, self.wall_clock = clock, wall_clock
        self.tally, self.lanes = Tally(), Lanes()
        self.recovery = Recovery(files.config.recovery)
        self.admitter: Admitter = Admission(plan.limits)
        self.configure(files, plan)
        self.steer(plan.limits, files.config.traffic.mode)

    def configure(self, files: Files, plan: Plan) -> None:
        config = self.config = files.config
        self.senders, self.priority = plan.senders, plan.priority
        self.srvs = srvs.KNOWN.union(plan.priority)
        self.clients = None if config.identity.source == "request" else Clients(config.identity)
        self.lanes.configure(config.limits, config.traffic.priority_ceiling, config.traffic.transform_ceiling)
        self.recovery.settings = config.recovery
        url = urlsplit(config.upstream.url)
        port = url.port or (443 if files.upstream_tls else 80)
        prefix = url.path.rstrip("/").encode()
        self.dsp = Dsp(url.hostname or "", port, url.netloc.encode(), prefix, files.upstream_tls)

    def steer(self, limits: Limits, mode: Mode) -> None:
        """Put these limits, with any overrides and recovery already applied, in force."""
        self.limits, self.mode = limits, mode
        self.reason = terms.DSP_RECOVERING if limits.recovering else terms.ALLOCATION_EXCEEDED
        self.shares: Mapping[str, float] = {u: n / limits.available for u, n in limits.allocations.items()}
        self.admitter.configure(limits)

    def reject(self, rejection: Rejection, detail: str, address: str) -> Reply:
        self.tally.rejections[rejection.label] += 1
        log(logging.WARNING, rejection.label, peer=address, detail=detail)
        return replies.problem(rejection.status, rejection.label, detail)
