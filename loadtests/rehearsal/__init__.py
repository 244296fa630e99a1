"""A rehearsal: an outside client meets a real gateway, and is scored on what it was seen to do.

`_stage` runs the gateway, the mock DSP and the other users, who are in `_cast`. The client talks to `_tap`,
which passes each request on, fails those that `_staging` chooses, and notes every attempt. The rest does no
I/O: `_record` works out which attempts were at one request, `_checks`, `_priority` and `_responses` judge it,
and `_scorecard` shows that, with its `_remarks`.
"""

from loadtests.rehearsal._scorecard import CHECK_NAMES, Scorecard
from loadtests.rehearsal._stage import Rehearsal, rehearse

__all__ = ["CHECK_NAMES", "Rehearsal", "Scorecard", "rehearse"]
