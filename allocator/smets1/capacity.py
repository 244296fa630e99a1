"""The capacity file: the week's limits, its dormant meters, and the settings of the weekly cycle."""

from collections.abc import Callable
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, StrictInt, model_validator

from allocator.files import AnyPath, read_toml, validated
from allocator.smets1 import fields
from allocator.smets1.cycle import Deadline, Fallback, parse_deadline
from allocator.smets1.scaling import Limit

TOTAL = "total"
_NO_METERS = (0,) * 7


def _seven_days(value: object) -> tuple[int, ...]:
    days = value if isinstance(value, list) else [value] * 7
    if len(days) != 7:
        raise ValueError(f"has {len(days)} values; give one number, or a list of seven, Monday first")
    if not all(type(day) is int and day >= 0 for day in days):
        raise ValueError("should be a whole number from 0 up, or a list of seven")
    return tuple(days)


def _field(parse: Callable[[str], str]) -> AfterValidator:
    def check(text: str) -> str:
        try:
            return parse(text)
        except ValueError as error:
            raise ValueError(f"{text!r} {error}") from None

    return AfterValidator(check)


def _dormant(value: object) -> dict[str, tuple[int, ...]]:
    by_smso = value if isinstance(value, dict) else {TOTAL: value}
    return {code: _seven_days(meters) for code, meters in by_smso.items()}


Daily = Annotated[tuple[int, ...], PlainValidator(_seven_days)]
PartyId = Annotated[str, _field(fields.party_id)]
Eui64 = Annotated[str, _field(fields.eui64)]
SmsoCode = Annotated[str, _field(fields.smso_code)]


class S1sp(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    capacity: Daily
    smso: dict[SmsoCode, Daily] = Field(min_length=1)


class Capacity(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    minimum: StrictInt = Field(ge=0)
    total: Daily
    s1sp: dict[str, S1sp] = Field(min_length=1)
    dormant: Annotated[dict[str, tuple[int, ...]], PlainValidator(_dormant)] = {}
    """By SMSO. Those under TOTAL come off the total alone."""
    fallback: Fallback = Fallback.ZERO
    deadline: Annotated[Deadline, PlainValidator(lambda value: parse_deadline(str(value)))] = None
    weeks_ahead: StrictInt = Field(4, ge=0, le=52)
    parties: dict[PartyId, list[Eui64]] | None = None

    @model_validator(mode="after")
    def _each_smso_in_one_s1sp(self) -> Self:
        homes: dict[str, str] = {}
        for name, s1sp in self.s1sp.items():
            for code in s1sp.smso:
                if homes.setdefault(code, name) != name:
                    raise ValueError(f"SMSO {code} is in both s1sp.{homes[code]} and s1sp.{name}")
        for code in self.dormant:
            if code not in (*homes, TOTAL):
                raise ValueError(f"dormant.{code} is not one of the SMSOs: {', '.join(homes)}")
        return self

    @property
    def smsos(self) -> dict[str, str]:
        """Each SMSO's S1SP."""
        return {code: name for name, s1sp in self.s1sp.items() for code in s1sp.smso}

    def limits(self, day: int) -> Limit:
        """What is left for active meters on a day, Monday being 0. Dormant meters go first."""

        def net(capacity: tuple[int, ...], *codes: str) -> int:
            return max(0, capacity[day] - sum(self.dormant.get(code, _NO_METERS)[day] for code in codes))

        s1sps = []
        for name, s1sp in self.s1sp.items():
            smsos = tuple(Limit(smso_limit(code), net(daily, code)) for code, daily in s1sp.smso.items())
            s1sps.append(Limit(f"S1SP {name}", net(s1sp.capacity, *s1sp.smso), smsos))
        return Limit(TOTAL, net(self.total, *self.dormant), tuple(s1sps))


def smso_limit(code: str) -> str:
    return f"SMSO {code}"


def read_capacity(path: AnyPath) -> Capacity:
    return validated(Capacity, read_toml(path), path)
