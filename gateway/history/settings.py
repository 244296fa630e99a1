"""The `[history]` section."""

from gateway.settings import Section


class HistorySettings(Section):
    enabled: bool = True
