"""What all figures share: colours, typeface, layout and encoding."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import matplotlib.style
from matplotlib import get_data_path
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageFont

from synczsl.reporting.tables import printable

INK, MUTED, FAINT = "#1f2933", "#616e7c", "#e4e7eb"
BLUE, ORANGE, GREEN, RED, GREY = "#2b6cb0", "#dd6b20", "#2f855a", "#d62839", "#a7b1bc"

_STYLE = {
    "text.parse_math": False,  # A $ in a class's name is a $.
    "figure.constrained_layout.w_pad": 0.12,
    "figure.constrained_layout.h_pad": 0.12,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # Placing it automatically measures every tick's label once more.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "grid.color": FAINT,
    "legend.frameon": False,
    **dict.fromkeys(["text.color", "axes.labelcolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color"], MUTED),
}


@contextmanager
def house_style() -> Iterator[None]:
    """Make and encode figures inside this, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(
    count: int, size: tuple[float, float], dpi: int = 110, columns: int = 3
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes in rows of `columns`, arranged by matplotlib's constrained layout.

    `size` is one panel's width and height in inches, with its title, labels and legend.
    """
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure((columns * size[0], rows * size[1]), dpi=dpi, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(grid[place]) for place in range(count)]


def png(figure: Figure) -> bytes:
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    encoded = io.BytesIO()
    Image.frombytes("RGBA", size, pixels).convert("RGB").save(encoded, "PNG", compress_level=3)
    return encoded.getvalue()


@cache
def font(pixels: int, bold: bool = False) -> ImageFont.FreeTypeFont:
    """The figures' typeface, for Pillow."""
    file = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return ImageFont.truetype(Path(get_data_path(), "fonts/ttf", file), pixels)


def inches(texts: Iterable[str], points: float) -> float:
    """The width of the widest of `texts`, by which a panel must grow to hold them."""
    return 1.05 * max(font(72).getlength(text) for text in texts) / 72 * points / 72


def shortened(text: object, most: int = 32) -> str:
    """Cut in the middle, since names that begin alike often differ at their ends."""
    text = printable(str(text))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
