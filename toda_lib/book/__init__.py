"""Helpers for the book's notebooks: sizes, a cache, and output that suits a page and JupyterLab.

IPython and ipywidgets are imported only by the functions that display something.
"""

from ._cache import cached, cached_average, cached_measure, hand_over, handed_over
from ._check import Exercise, check, remark
from ._microscope import microscope
from ._page import pm, profile, say, show, table
from ._parameters import STATES, Range, parameters, setup, size
from ._runs import shared_run
from ._samples import map_samples, mean_and_error, with_replicas
from ._widgets import explore, slider

__all__ = [
    "STATES",
    "Exercise",
    "Range",
    "cached",
    "cached_average",
    "cached_measure",
    "check",
    "explore",
    "hand_over",
    "handed_over",
    "map_samples",
    "mean_and_error",
    "microscope",
    "parameters",
    "pm",
    "profile",
    "remark",
    "say",
    "setup",
    "shared_run",
    "show",
    "size",
    "slider",
    "table",
    "with_replicas",
]
