"""The gateway's own Gate on a clock that the caller moves."""

from dataclasses import replace

from gateway.admission import Admission, Decision, terms
from gateway.gate import Gate
from gateway.plan import Files, Plan


class VirtualGateway:
    """Decides as mode `enforce` would. It holds no connections or bodies, so their limits do not apply."""

    def __init__(self, files: Files, plan: Plan) -> None:
        self.gate, self._limits, self._share = Gate(files, plan), plan.limits, 1.0
        self._admission = self.gate.admitter = Admission(plan.limits)

    def follow_recovery(self, now: float) -> None:
        share = self.gate.recovery.share(now)
        if share != self._share:
            self._share, limits = share, self._limits
            self.gate.steer(
                replace(limits.scaled(share), recovering=True) if share < 1 else limits, "enforce"
            )

    def decide(self, user: str, srv: str, now: float, transform: bool = False) -> Decision:
        gate = self.gate
        if not transform and srv not in gate.priority:
            return self._admission.ordinary(user, now)
        if not (gate.lanes.exempt if transform else gate.lanes.priority).under_ceiling(user, now):
            return Decision(terms.THROTTLED, gate.limits.allocations[user], 0, "", 1)
        return self._admission.exempt(user, now) if transform else self._admission.priority(user, now)
