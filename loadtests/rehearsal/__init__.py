"""A rehearsal: an outside client meets a real gateway, and is scored on what it was seen to do.

`_stage` runs the gateway, the mock DSP and the other users, who are in `_cast`. The client talks to `_tap`,
which passes each request on, stages a few failures, and notes every attempt. The rest does no I/O: `_record`
works out which attempts were at one request, `_checks` and `_priority` judge it, and `_scorecard` shows that.
"""

from loadtests.rehearsal._checks import CHECKS
from loadtests.rehearsal._scorecard import Scorecard
from loadtests.rehearsal._stage import Rehearsal, rehearse

__all__ = ["CHECKS", "Rehearsal", "Scorecard", "rehearse"]
