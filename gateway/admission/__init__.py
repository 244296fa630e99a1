"""Who may pass. No I/O, and the time is passed in: the proxy, the tests and the simulator run this code."""

from gateway.admission.memory import Admission
from gateway.admission.terms import Admitter, Decision, Limits

__all__ = ["Admission", "Admitter", "Decision", "Limits"]
