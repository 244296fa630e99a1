"""What a check found."""

from collections.abc import Sequence
from typing import Final, NamedTuple

PASSED: Final = "passed"
FAILED: Final = "failed"
NOT_EXERCISED: Final = "not-exercised"


class Finding(NamedTuple):
    result: str
    detail: str
    example: str = ""
    change: str = ""  # what to change in the client; or, if nothing exercised the check, in what it sends


def judged(cases: int, what: str, faults: Sequence[str], change: str, to_exercise: str) -> Finding:
    """`what` describes the cases, and reads well after "3 of 4". Each fault is one case's story."""
    cases = max(cases, len(faults))
    if not cases:
        return not_exercised(to_exercise)
    detail = f"{cases - len(faults):,} of {cases:,} {what}"
    return Finding(FAILED, detail, faults[0], change) if faults else Finding(PASSED, detail)


def not_exercised(to_exercise: str) -> Finding:
    return Finding(NOT_EXERCISED, "nothing that the client sent put this to the test", "", to_exercise)
