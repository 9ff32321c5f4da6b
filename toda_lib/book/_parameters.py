"""What a chapter is computed with: the paper's states, the profile, and its parameters."""

import numbers
from typing import NamedTuple, TypeVar

import matplotlib.style

from .. import _checks, plotting
from .._version import __version__
from ..states._homogeneous import Thermal
from ._page import building_html, note, profile

T = TypeVar("T")

#: The paper's three thermal states, from low to high density.
STATES = (Thermal(P=0.32, beta=0.5), Thermal(P=1.0, beta=1.0), Thermal(P=1.4, beta=1.0))

_changed: list[str] = []  # the parameters that the reader has changed. A kernel runs one chapter


def size(quick: T, standard: T, paper: T) -> T:
    """Choose a size, such as a number of samples, by the current `profile`."""
    return {"quick": quick, "standard": standard, "paper": paper}[profile()]


def setup(**sizes: object) -> None:
    """Apply the figure style, and state on the page the `profile` and these `sizes`."""
    matplotlib.style.use("default")  # a reader's matplotlibrc may ask for LaTeX, or a missing font
    plotting.use_style()
    listed = ", ".join(
        f"`{name}` = {value:,}" if isinstance(value, int) else f"`{name}` = {value}"
        for name, value in sizes.items()
    )
    note(
        f"This page was computed by toda_lib {__version__} with the **{profile()}** profile"
        + (f": {listed}." if listed else ".")
        + (" You can [run it yourself](reference/running.md)." if building_html() else "")
    )


class Range(NamedTuple):
    """The `value` of a chapter's parameter, its `lowest` and `highest` values, and its `default`.

    If the default is an ``int``, the value must be one too. See `parameters` for an example.
    """

    value: float
    lowest: float
    highest: float
    default: float


def parameters(**ranges: Range) -> None:
    """Check a chapter's parameters, note which the reader has changed, and then call `setup`.

    Each keyword names a parameter, and gives its `Range`.

    Examples
    --------
    >>> from toda_lib import book
    >>> P = 5.0
    >>> book.parameters(P=book.Range(P, 0.2, 3, default=1.0))
    Traceback (most recent call last):
    ValueError: this chapter needs 0.2 <= P <= 3, got P = 5.0
    """
    for name, (value, lowest, highest, default) in ranges.items():
        _checks.finite(name, value)
        if isinstance(default, int) and not isinstance(value, numbers.Integral):
            raise ValueError(f"{name} must be an integer, such as {default}, got {value!r}")
        if not lowest <= value <= highest:
            limits = f"{lowest:g} <= {name} <= {highest:g}"
            raise ValueError(f"this chapter needs {limits}, got {name} = {value}")
    _changed[:] = [name for name, each in ranges.items() if each.value != each.default]
    setup(**{name: each.value for name, each in ranges.items()})
    if _changed:
        defaults = ", ".join(f"`{name}` = {ranges[name].default}" for name in _changed)
        note(
            "The figures, their captions and the computed sentences follow your values. "
            f"The rest of the text was written for {defaults}."
        )


def has_defaults() -> bool:
    """Tell whether the chapter runs with the parameters that its text was written for."""
    return not _changed
