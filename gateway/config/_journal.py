"""The `[journal]` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gateway.config.settings import ConfigPath, Count, Section


class JournalSettings(Section):
    enabled: bool = True
    keep_days: Count = 7
    max_megabytes: Count = 1024
    refusals_per_second: Count = 1000
    access_log: Literal["-"] | ConfigPath | None = Field(default=None, union_mode="left_to_right")
    access_log_megabytes: Count = 1024

    @model_validator(mode="after")
    def _access_log_needs_journal(self) -> Self:
        if self.access_log and not self.enabled:
            raise ValueError("access_log has no effect while enabled is false")
        return self
