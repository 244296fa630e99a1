"""What a page can hold, as plain data. All text is shown as text: none of it is markup."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

Tone = Literal["plain", "good", "warning", "bad"]
Colour = Literal["blue", "orange", "green", "red", "purple", "sky", "yellow", "grey", "black"]
ChartKind = Literal["line", "area", "bar", "dots"]


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    value: object
    detail: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Tiles:
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Note:
    """A paragraph, which stands out unless its tone is plain."""

    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    """Numbers line up on the right, with thousands separators. Round them first."""

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    _: KW_ONLY
    caption: str = ""
    total: Sequence[object] | None = None
    empty: str = "None."
    """Shown in place of a table with no rows."""


@dataclass(frozen=True)
class Series:
    name: str
    x: Sequence[object]
    """Numbers, names, or dates and times. A time with a zone is drawn in UK time."""
    y: Sequence[object]
    """Numbers. None leaves a gap."""
    _: KW_ONLY
    colour: Colour | None = None
    kind: ChartKind | None = None
    """If not the chart's own: a line over bars, say."""
    dashed: bool = False
    stepped: bool = False


@dataclass(frozen=True)
class ReferenceLine:
    """A labelled level, such as capacity. With `axis="x"`, a moment."""

    label: str
    value: object
    _: KW_ONLY
    axis: Literal["x", "y"] = "y"
    colour: Colour = "black"


@dataclass(frozen=True)
class Chart:
    title: str
    series: Sequence[Series]
    _: KW_ONLY
    kind: ChartKind = "line"
    stacked: bool = False
    horizontal: bool = False
    """Bars lie on their sides, which suits long names. `x` is still the names and `y` the numbers."""
    logarithmic: bool = False
    x_title: str = ""
    y_title: str = ""
    references: Sequence[ReferenceLine] = ()
    caption: str = ""
    half_width: bool = False
    """Two such charts in a row sit side by side where there is room."""


Block = Tiles | Heading | Note | Table | Chart


@dataclass(frozen=True)
class Page:
    title: str
    blocks: Sequence[Block]
    subtitle: str = ""
    footer: str = ""
