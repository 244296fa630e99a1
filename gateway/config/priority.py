"""The editable list of priority SRVs."""

from pathlib import Path

from allocator import warn
from allocator.tables import read_table
from gateway.duis.srvs import WELL_FORMED, why_unknown


def read_priority_list(path: Path) -> dict[str, str]:
    """The SRVs that are switched on, each with its reason."""
    reasons: dict[str, str] = {}
    rows: dict[str, int] = {}
    for row in read_table(path, required=("srv", "reason"), optional=("enabled",)):
        # A reason is only shown to people, so a dash will do for one.
        srv, reason = row.text("srv"), row.written("reason") or row.text("reason")
        if not WELL_FORMED.fullmatch(srv):
            raise row.error("srv", f"{srv!r} is not an SRV such as 2.2 or 8.7.1; format the column as text")
        if srv in rows:
            raise row.error("srv", f"{srv} is already listed in row {rows[srv]}")
        rows[srv] = row.number
        if row.flag("enabled", default=True):
            reasons[srv] = reason
            if cause := why_unknown(srv):  # not an error, as a later DUIS may have it
                warn(f"this row gives no request priority: {cause}", file=path, row=row.number, column="srv")
    if not reasons:
        cause = "has no SRV switched on" if rows else "has no rows"
        warn(f"{cause}, so priority is off: a top-up can be throttled like any other request", file=path)
    return reasons
