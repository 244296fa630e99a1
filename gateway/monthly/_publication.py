"""One month's allocations with their inputs, as they are stored and shared."""

import json
from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Self

from allocator.errors import InputError
from allocator.fairshare import Formula
from allocator.portfolio import Party

# Format 2 added charges and measurements. Without them format 1 is written, which earlier gateways can read.
_JSON_FORMAT = 2


@dataclass(frozen=True)
class Publication:
    month: str
    revision: int
    """From 1 within the month. 0 is a draft: computed, and not published."""
    published_at: float
    total: int
    available: int
    parties: list[Party]
    weights: dict[str, Fraction]
    allocations: dict[str, int]
    formula: Formula = field(default_factory=Formula)
    measured: list[dict[str, Any]] = field(default_factory=list)
    """A record of each figure that `measure.use` asked for. The rest were typed in."""

    def has_inputs_of(self, other: Self) -> bool:
        """The order of the portfolio's rows does not count."""
        settings = [(each.total, each.available, each.formula) for each in (self, other)]
        return settings[0] == settings[1] and Counter(self.parties) == Counter(other.parties)

    def to_json(self) -> str:
        document = {
            "format": _JSON_FORMAT if self.measured or any(each.dcc_charges for each in self.parties) else 1,
            **vars(self),
            "parties": [{k: v for k, v in vars(party).items() if v is not None} for party in self.parties],
            "formula": self.formula.model_dump(mode="json", exclude_none=True),
        }
        if not self.measured:
            del document["measured"]
        return json.dumps(document, default=str)  # Fractions stay exact, as "4/25".

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        try:
            document = json.loads(text)
            if (version := document.pop("format")) > _JSON_FORMAT:
                raise InputError(
                    f"an allocation is in format {version}, from a newer Fairgate; upgrade this one"
                )
            document["parties"] = [_party(**party) for party in document["parties"]]
            document["weights"] = {user: Fraction(weight) for user, weight in document["weights"].items()}
            document["formula"] = Formula.model_validate(document["formula"])
            return cls(**document)
        except (ValueError, LookupError, TypeError, AttributeError, ZeroDivisionError) as error:
            raise InputError(f"a published allocation is damaged: {error!r}") from None


def _party(user: str, party_id: str, role: str, eui64s: list[str], meters: int, **fractions: str) -> Party:
    exact = {name: Fraction(text) for name, text in fractions.items()}
    return Party(user, party_id, role, tuple(eui64s), meters, **exact)
