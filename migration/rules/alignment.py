"""Once both halves of an import and export pair have migrated, the export follows the import (10)."""

from migration.rules.model import Point, Site
from migration.rules.tables import ALIGNED_SERVICES, MAY_GO_FORWARD
from migration.rules.turn import Turn, find
from migration.rules.uktime import next_night


def book_scan(turn: Turn, point: Point) -> None:
    """The daily scan need only look at pairs that have changed since the last."""
    if point.linked:
        point.scan_at = next_night(turn.now)


def run_due(turn: Turn) -> None:
    for point in turn.site:
        if point.linked and point.scan_at is not None and point.scan_at <= turn.now:
            point.scan_at = None
            other = turn.site_of(point.linked)
            halves = {
                each.direction: (site, each)
                for site, each in ((turn.site, point), (other, find(other, point.linked)))
            }
            # A later load may have changed one half and not the other.
            if len(halves) == 2 and all(_is_settled(*half) for half in halves.values()):
                _align(turn, halves["import"][1], *halves["export"])


def _is_live(point: Point) -> bool:
    return point.arrangements == "mhhs" and point.status in MAY_GO_FORWARD


def _is_settled(site: Site, point: Point) -> bool:
    return _is_live(point) and not site[0].requests


def _align(turn: Turn, imports: Point, export_site: Site, export: Point) -> None:
    for service in ALIGNED_SERVICES[imports.segment]:
        provider = imports.providers.get(service)
        if provider and export.providers.get(service, provider) != provider:
            # Related MPANs share their providers (9(5)), so the export's relations go with it.
            for point in filter(_is_live, export_site):
                point.providers[service] = provider
                to = turn.everyone(point, point.supplier, provider)
                turn.send(point, "IF-036", to, "aligned", service=service, provider=provider)
