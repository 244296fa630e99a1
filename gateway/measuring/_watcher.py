"""All that measuring adds to a request's path: keeping its target until the second ends."""

from gateway.duis import TRANSFORM
from gateway.proxy import Life, Route


class Watcher:
    def __init__(self) -> None:
        self.accepted: dict[Route, bytearray] = {}

    def watch(self, life: Life) -> None:
        route = life.route
        if not (200 <= life.status < 300 and route is not None and life.user):
            return
        if route.command_variant != TRANSFORM and not life.response_code.startswith("E"):
            if (targets := self.accepted.get(route)) is None:
                targets = self.accepted[route] = bytearray()
            targets.extend(life.request_id[24:47])
