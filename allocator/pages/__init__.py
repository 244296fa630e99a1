"""One self-contained HTML page of tiles, notes, tables and charts.

page = Page("Demand", [Tiles([Tile("Peak", 312, "a second")]), Table(["user", "sent"], rows)])
write_file(path, render(page))
"""

from allocator.pages.blocks import (
    Block,
    Chart,
    Heading,
    Note,
    Page,
    ReferenceLine,
    Series,
    Table,
    Tile,
    Tiles,
)
from allocator.pages.html import CHARTS_SCRIPT, STYLESHEET, plotly_script, render

__all__ = [
    "CHARTS_SCRIPT",
    "STYLESHEET",
    "Block",
    "Chart",
    "Heading",
    "Note",
    "Page",
    "ReferenceLine",
    "Series",
    "Table",
    "Tile",
    "Tiles",
    "plotly_script",
    "render",
]
