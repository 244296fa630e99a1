"""How a request can end, beyond the outcomes of admission. Stored journals hold these words."""

from typing import Final

UNMETERED: Final = "unmetered"  # forwarded in mode `off`
REJECTED: Final = "rejected"
FAILED: Final = "failed"
DROPPED: Final = "dropped"

# Why a request ended with no answer.
CLIENT_GONE: Final = "client-gone"
INCOMPLETE: Final = "incomplete"
STOPPED: Final = "gateway-stopped"

# What became of a priority request, if not FAILED.
IN_TIME: Final = "in-time"
LATE: Final = "late"
DUIS_ERROR: Final = "duis-error"
PRIORITY_RESULTS: Final = (IN_TIME, LATE, FAILED, DUIS_ERROR)
