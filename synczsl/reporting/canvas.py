"""The figures' common look. Margins are given in inches, which spares a costly layout pass."""

import io
import warnings
from collections.abc import Iterator, Sequence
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
    count: int,
    size: tuple[float, float],
    margins: tuple[float, float, float, float] = (0.75, 0.6, 0.25, 0.4),
    dpi: int = 110,
    columns: int = 3,
) -> tuple[Figure, list[Axes]]:
    """`count` axes of `size` (width, height), each within `margins` (left, bottom, right, top)."""
    left, bottom, right, top = margins
    columns = min(count, columns)
    rows = -(-count // columns)
    across, down = left + size[0] + right, bottom + size[1] + top
    width, height = columns * across, rows * down
    figure = Figure((width, height), dpi=dpi)
    axes = []
    for place in range(count):
        row, column = divmod(place, columns)
        x, y = column * across + left, (rows - 1 - row) * down + bottom
        axes.append(figure.add_axes((x / width, y / height, size[0] / width, size[1] / height)))
    return figure, axes


def png(figure: Figure) -> bytes:
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    encoded = io.BytesIO()
    Image.frombytes("RGBA", size, pixels).convert("RGB").save(encoded, "PNG", compress_level=3)
    return encoded.getvalue()


@cache
def font(pixels: int, bold: bool = False) -> ImageFont.FreeTypeFont:
    """The figures' typeface, for Pillow."""
    return ImageFont.truetype(Path(get_data_path(), "fonts/ttf", f"DejaVuSans{'-Bold' * bold}.ttf"), pixels)


def inches(texts: Sequence[str], points: float) -> float:
    """The width of the widest of `texts`."""
    return 1.05 * max(font(72).getlength(text) for text in texts) / 72 * points / 72


def shortened(text: object, most: int = 32) -> str:
    """Cut in the middle, since names that begin alike often differ at their ends."""
    text = printable(str(text))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
