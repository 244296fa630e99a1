"""The `[measure]` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway.config.settings import Section

_Input = Literal["prepay_share", "prepay_multiplier", "uncharged_share", "uncharged_split", "monthly_growth"]
_Srv = Annotated[str, Field(pattern=r"^[0-9]{1,2}(\.[0-9]{1,2}){1,2}$")]


class MeasureSettings(Section):
    enabled: bool = True
    use: tuple[_Input, ...] = ()
    least_days: Annotated[int, Field(strict=True, ge=1, le=30)] = 14
    prepay_srvs: list[_Srv] = Field(default=["2.2", "2.3", "2.5"], min_length=1)

    @model_validator(mode="after")
    def _what_is_used_is_measured(self) -> Self:
        if not self.enabled and set(self.use) - {"monthly_growth"}:
            raise ValueError("use names a figure that comes from traffic, so enabled must be true")
        return self
