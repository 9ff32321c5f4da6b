"""Figures and sentences as cell outputs, which look the same in JupyterLab and in the HTML."""

import base64
import html
import inspect
import io
import math
import os
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .. import _checks

Figures = Figure | Sequence[Figure]

_PIXELS_PER_INCH = 110  # on the page, where there is room
_SMALLEST_SCALE = 0.45  # below this the labels cannot be read, so a figure scrolls sideways
_LARGEST_LOSSLESS = 150_000  # bytes
_MINUS = "\N{MINUS SIGN}"


def building_html() -> bool:
    """Tell whether the notebook runs for the HTML book, whose reader has no kernel."""
    return os.environ.get("TODA_STATIC") == "1"


def profile() -> str:
    """Return the profile that the environment variable ``TODA_PROFILE`` names.

    That is ``"quick"``, ``"paper"``, or by default ``"standard"``.
    """
    name = os.environ.get("TODA_PROFILE") or "standard"
    return _checks.choice("TODA_PROFILE", name, ("quick", "standard", "paper"))


def resource(name: str) -> str:
    """Return the text of a file of JavaScript or HTML that lies beside this module."""
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def say(text: str) -> None:
    """Display Markdown, which may be indented. With an f-string, its numbers come from the run."""
    from IPython.display import Markdown, display

    display(Markdown(inspect.cleandoc(text)))


def pm(value: float, error: float) -> str:
    """Format a measurement as in ``0.606 ± 0.007``, for use inside or outside ``$...$``.

    The error keeps two digits if they are below 30 and one otherwise, and the value is rounded to
    match.
    """
    value, error = float(value), float(error)
    if not math.isfinite(value):
        raise ValueError(f"value must be finite, got {value}")
    if not 0 <= error < math.inf:
        raise ValueError(f"error must be finite and not negative, got {error}")
    if error == 0:
        return f"{value:g} ± 0"
    digits = -math.floor(math.log10(error / 3))
    value, error = round(value, digits), round(error, digits)
    return f"{value:z.{max(digits, 0)}f} ± {error:.{max(digits, 0)}f}".replace("-", _MINUS)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], align: str = "") -> None:
    """Display a table, with the titles of its columns in the `header`.

    A cell is Markdown, a number, or a tuple of a value and its error, which goes through `pm`.
    `align` has an ``l`` or an ``r`` for each column. By default only the first is on the left.
    """

    def text(cell: Any) -> str:
        if isinstance(cell, tuple):
            return pm(*cell)
        return f"{cell:.4g}".replace("-", _MINUS) if isinstance(cell, float) else str(cell)

    sides = align or "l".ljust(len(header), "r")
    rule = ["--:" if side == "r" else "---" for side in sides]
    lines = [list(map(text, row)) for row in (header, rule, *rows)]
    for line in lines:
        if len(line) != len(header):
            raise ValueError(f"the header has {len(header)} columns, and {line} has {len(line)}")
    say("\n".join(f"| {' | '.join(line)} |" for line in lines))


def show(figure: Figures, alt: str, caption: str = "") -> None:
    """Display a Matplotlib `figure`, or several: side by side if there is room, else stacked.

    `alt` says in plain words what it shows, for a reader who cannot see it. The `caption` is
    Markdown.
    """
    require_alt(alt)
    display_html(figure_html(figure, alt), alt, caption)


def figure_html(figure: Figures, alt: str) -> str:
    """Return one or several figures as HTML, and close them."""
    return f'<div class="toda-figure">{panels(as_figures(figure, "figure must be"), alt)}</div>'


def as_figures(given: object, requirement: str) -> list[Figure]:
    """Return `given` as a list of figures. The message of an error begins with `requirement`."""
    figures: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if not figures or not all(isinstance(each, Figure) for each in figures):
        raise ValueError(f"{requirement} a Matplotlib figure or several, got {given!r}")
    return figures


def panels(figures: list[Figure], alt: str, *, frame: bool = False) -> str:
    """Return `figures` as a row that wraps, and close them. A slider's `frame` is kept smaller."""
    row = ""
    for index, figure in enumerate(figures):
        text = f"Panel {index + 1} of {len(figures)}. {alt}" if len(figures) > 1 else alt
        width, aspect = page_width(figure), figure.get_figwidth() / figure.get_figheight()
        style = f"flex:1 1 {0.6 * width:.0f}px;max-width:{width:.0f}px;overflow-x:auto"
        size = f"--width:{width:.0f}px;--aspect:{aspect:.2f}"  # for the enlarged view
        row += f'<div style="{style};{size}">{_image_tag(figure, text, frame)}</div>'
    layout = "display:flex;flex-wrap:wrap;gap:4px;justify-content:center;max-width:900px"
    return f'<div class="toda-panels" style="{layout};--panels:{len(figures)}">{row}</div>'


def require_alt(alt: str) -> None:
    """Raise unless `alt` is a description."""
    if not isinstance(alt, str) or not alt.strip():
        raise ValueError(f"alt must describe the figure, got {alt!r}")


def page_width(figure: Figure) -> float:
    """Return the width of `figure` in pixels, on a page with room for it."""
    return _PIXELS_PER_INCH * figure.get_figwidth()


def _image_tag(figure: Figure, alt: str, frame: bool) -> str:
    """Return `figure` as a self-contained ``<img>``, and close it."""
    import matplotlib.pyplot as plt

    plt.close(figure)
    sharp = 140 if frame else 1.5 * _PIXELS_PER_INCH  # on a dense screen too
    figure.set_dpi(_PIXELS_PER_INCH if profile() == "quick" else sharp)
    canvas = figure.canvas  # it remembers the typeset labels of a figure that is drawn again
    if not isinstance(canvas, FigureCanvasAgg):
        canvas = FigureCanvasAgg(figure)
    canvas.draw()  # once, where savefig would draw twice
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    packed = io.BytesIO()
    if not frame:
        image.save(packed, "webp", lossless=True, quality=20, method=1)
    if frame or packed.tell() > _LARGEST_LOSSLESS:
        packed = io.BytesIO()
        image.save(packed, "webp", quality=82, method=2)
    smallest = _SMALLEST_SCALE * page_width(figure)
    style = f"width:100%;height:auto;min-width:{smallest:.0f}px"
    return (
        f'<img alt="{html.escape(alt)}" style="{style}" '
        f'src="data:image/webp;base64,{base64.b64encode(packed.getvalue()).decode()}">'
    )


def display_html(markup: str, alt: str, caption: str) -> None:
    """Display `markup` with its caption."""
    from IPython.display import display

    display({"text/html": markup, "text/plain": alt}, raw=True)
    if caption:
        say(small_print(caption))


def small_print(text: str, kind: str = "toda-caption") -> str:
    """Return Markdown `text` in the manner of a caption."""
    return f'<div class="{kind}" style="font-size:90%">\n\n{inspect.cleandoc(text)}\n\n</div>'


def note(text: str) -> None:
    say(small_print(text, "toda-note"))
