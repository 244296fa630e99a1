"""A migration week as people write it."""

from datetime import date

from allocator.smets1.fields import monday
from allocator.tables import orders_on
from allocator.tables.dates import DateOrder, parse_date


def parse_monday(text: str, order: DateOrder = lambda: None) -> date:
    """A week starts on a Monday, so 02/03/2026 can only be 2 March."""

    def settled() -> str | None:
        orders = orders_on(0, text)
        if not orders:
            raise ValueError("is not a Monday, whether the day or the month comes first")
        return order() or (orders[0] if len(orders) == 1 else None)

    return monday(parse_date(text, settled))
