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
