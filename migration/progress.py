"""How a long run says how far it has got."""

from collections.abc import Callable

Progress = Callable[[str], None]
"""Called often, with a line that replaces the last."""


def silent(line: str) -> None:
    pass
