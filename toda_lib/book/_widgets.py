"""Figures with controls: sliders that need no kernel, and explorers that recompute."""

import asyncio
import contextlib
import html
import inspect
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from .. import _checks
from . import _page

_HANDLER = html.escape(f"({_page.resource('slider.js').partition('export default')[2]})(this)")
_BUSY_STYLE = "<style>.toda-outdated .widget-output { opacity: 0.3 }</style>"
_SETTLE_SECONDS = 0.15  # for the changes that have queued up to reach the kernel


class _Range(NamedTuple):
    """One slider: its values, the text for each, and the index of the first to be shown."""

    name: str
    values: list[Any]
    labels: list[str]
    start: int


def slider(
    draw: Callable[[Any], _page.Figures],
    values: Iterable[Any],
    label: str | Callable[[Any], str],
    alt: str,
    caption: str = "",
    *,
    start: int = 0,
    play: bool = False,
    fps: float = 8,
) -> None:
    """Display a slider over figures that are drawn in advance, so that it works with no kernel.

    Parameters
    ----------
    draw : callable
        Returns what `show` takes, for one value. To save time it may update and return the same
        figure.
    values : iterable
        One value for each frame, at least two.
    label : str or callable
        Makes the plain text beside the slider from a value, as ``"t = {:.1f}"`` does.
    alt, caption : str
        As for `show`.
    start : int
        The index of the frame that is shown first.
    play, fps
        Add a button that runs through the frames, at so many in a second.
    """
    _page.require_alt(alt)
    values = list(values)
    if len(values) < 2:
        raise ValueError(f"values must hold at least two frames, got {len(values)}")
    start = _checks.integer("start", start, 0, len(values) - 1)
    fps = _checks.positive("fps", fps)
    labels = [label.format(value) if isinstance(label, str) else label(value) for value in values]
    button = f'<button type="button" style="min-width:4.5em" data-fps="{fps}" onclick="{_HANDLER}">'
    button = f"{button}Play</button>" if play else ""
    only = _Range("Frame of the figure", values, labels, start)
    _show_frames(lambda **x: draw(x[only.name]), [only], alt, lambda **_: caption, button)


def explore(
    draw: Callable[..., _page.Figures],
    alt: str,
    *,
    button: bool = False,
    frames: Mapping[str, Iterable[Any]] | None = None,
    caption: str | Callable[..., str] = "",
    **controls: Any,
) -> None:
    """Display controls that recompute a figure in JupyterLab, and sliders in their place in HTML.

    While a picture is outdated it is pale, and only the latest values are computed.

    Parameters
    ----------
    draw : callable
        Takes the controls as keywords and returns what `show` takes. Its default arguments are
        the starting values.
    alt, caption : str
        As for `show`. The caption may be a function of the same keywords as `draw`.
    button : bool
        Recompute only when a button is pressed. Use it if `draw` takes over a second.
    frames : dict, optional
        The controls that work in the HTML book, which has no kernel, and their values there, as
        in ``{"P": [0.1, 1, 3]}``. Every combination is drawn in advance. Without `frames` the page
        gets only a note, though `draw` is still called once, so that a fault fails the build.
    **controls
        A tuple ``(min, max, step)`` makes a slider and a list a menu. A widget is used as it is.
    """
    import matplotlib.pyplot as plt
    from IPython.display import display

    _page.require_alt(alt)
    frames = {name: list(values) for name, values in (frames or {}).items()}
    for name, values in frames.items():
        if name not in controls:
            raise ValueError(f"frames names {name!r}, which is not among {list(controls)}")
        if len(values) < 2:
            raise ValueError(f"frames must hold at least two values of {name}, got {len(values)}")
    widgets = _widgets_for(draw, controls)
    describe = caption if callable(caption) else lambda **_: caption
    if not _page.building_html():
        display(_Explorer(draw, alt, describe, widgets, button).panel)
        return
    initial = _values(widgets)
    if ranges := [_named_range(name, values, initial[name]) for name, values in frames.items()]:
        _show_frames(partial(draw, **initial), ranges, alt, partial(describe, **initial))
    else:
        for figure in _page.as_figures(draw(**initial), "draw must return"):
            plt.close(figure)
    names = ", ".join(f"`{name}`" for name in controls)
    _page.note(f"In JupyterLab this cell is a live explorer, with controls for {names}.")


def _widgets_for(draw: Callable[..., Any], controls: dict[str, Any]) -> dict[str, Any]:
    """Make a widget for each control, and for each other default of `draw` that allows one."""
    from ipywidgets import interactive

    parameters = inspect.signature(draw).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    widgets = {}
    for name, kind in (defaults | controls).items():
        widget = interactive.widget_from_abbrev(kind, defaults.get(name, inspect.Parameter.empty))
        if widget is not None:
            widget.description = getattr(widget, "description", "") or name
            if widget.has_trait("continuous_update"):
                widget.continuous_update = False
            widgets[name] = widget
        elif name in controls:
            raise ValueError(f"{name} must be a tuple, a list or a widget, got {kind!r}")
    return widgets


def _values(widgets: dict[str, Any]) -> dict[str, Any]:
    return {name: widget.get_interact_value() for name, widget in widgets.items()}


class _Explorer:
    """A `panel` of live controls, above the picture for their latest values."""

    def __init__(
        self,
        draw: Callable[..., _page.Figures],
        alt: str,
        describe: Callable[..., str],
        widgets: dict[str, Any],
        button: bool,
    ) -> None:
        import ipywidgets

        self._draw, self._alt, self._describe, self._widgets = draw, alt, describe, widgets
        self._changes = 0
        self._task: asyncio.Task[None] | None = None
        self._status, self._picture = ipywidgets.Label(), ipywidgets.Output()
        shown = [each for each in widgets.values() if isinstance(each, ipywidgets.DOMWidget)]
        if button:
            shown.append(ipywidgets.Button(description="Compute"))
            shown[-1].on_click(self._request)
        else:
            self._picture.outputs = self._outputs()  # a fault here is the cell's own
        for widget in widgets.values():
            widget.observe(self._mark_outdated if button else self._request, "value")
        style = ipywidgets.HTML(_BUSY_STYLE, layout={"display": "none"})
        self.panel = ipywidgets.VBox([*shown, self._status, style, self._picture])
        self.panel.add_class("toda-explorer")

    def _mark_outdated(self, _: object = None) -> None:
        self._changes += 1
        self.panel.add_class("toda-outdated")

    def _request(self, _: object) -> None:
        self._mark_outdated()
        self._status.value = "Computing\N{HORIZONTAL ELLIPSIS}"
        if self._task is None or self._task.done():
            try:
                self._task = asyncio.get_running_loop().create_task(self._catch_up())
            except RuntimeError:  # outside a kernel
                asyncio.run(self._catch_up())

    async def _catch_up(self) -> None:
        """Compute until a picture is still the one that is wanted once it is ready."""
        await asyncio.sleep(_SETTLE_SECONDS)
        answered = None
        while answered != self._changes:
            answered = self._changes
            try:
                outputs = self._outputs()
            except Exception as error:
                name, text = type(error).__name__, str(error)
                fault = {"ename": name, "evalue": text, "traceback": [f"{name}: {text}"]}
                outputs = [{"output_type": "error"} | fault]
            await asyncio.sleep(_SETTLE_SECONDS)
        self._picture.outputs, self._status.value = outputs, ""
        self.panel.remove_class("toda-outdated")

    def _outputs(self) -> list[dict[str, Any]]:
        """What `draw` prints, warns of and returns for the present values, as a cell's outputs."""
        values = _values(self._widgets)
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(record=True) as warned,
        ):
            picture = _page.figure_html(self._draw(**values), self._alt)
        shown = [
            {"text/html": picture, "text/plain": self._alt},
            {"text/markdown": _page.small_print(self._describe(**values))},
        ]
        streams = {
            "stdout": printed.getvalue().rpartition("\r")[2],  # without progress bars
            "stderr": "".join(f"{each.category.__name__}: {each.message}\n" for each in warned),
        }
        return [
            *({"output_type": "stream", "name": k, "text": v} for k, v in streams.items() if v),
            *({"output_type": "display_data", "data": data, "metadata": {}} for data in shown),
        ]


def _named_range(name: str, values: list[Any], initial: Any) -> _Range:
    """Return the slider for one control. It starts on `initial`, if that is among the `values`."""
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    start = values.index(initial) if initial in values else 0
    return _Range(name, values, [f"{name} = {text}" for text in texts], start)


def _show_frames(
    draw: Callable[..., _page.Figures],
    ranges: list[_Range],
    alt: str,
    describe: Callable[..., str],
    button: str = "",
) -> None:
    """Display a frame for every combination of the `ranges`, with the last one varying fastest."""
    frames, captions, own_captions = "", set(), ""
    for indices in itertools.product(*(range(len(each.values)) for each in ranges)):
        chosen = list(zip(ranges, indices, strict=True))
        values = {each.name: each.values[i] for each, i in chosen}
        figures = _page.as_figures(draw(**values), "draw must return")
        text = ", ".join(each.labels[i] for each, i in chosen)
        is_first = all(i == each.start for each, i in chosen)
        style, hidden = ("", "") if is_first else ("display:none", " hidden")
        row = _page.panels(figures, f"{alt} ({text})", frame=True)
        frames += f'<div class="toda-frame" style="{style}">{row}</div>'
        captions.add(caption := describe(**values))
        own_captions += f'<span class="toda-says"{hidden}>{" ".join(caption.split())}</span>'
    width = sum(_page.page_width(figure) + 4 for figure in figures)
    label_width = 1 + max(len(label) for each in ranges for label in each.labels)
    handles = "".join(_handle(each, label_width, button) for each in ranges)
    markup = f'<div class="toda-slider" style="max-width:{width:.0f}px">{frames}{handles}</div>'
    _page.display_html(markup, alt, own_captions if len(captions) > 1 else caption)


def _handle(control: _Range, label_width: int, button: str) -> str:
    """Return the row with the slider for one `control`, and its label."""
    labels = [html.escape(label) for label in control.labels]
    first = labels[control.start]
    return (
        f'<div style="display:flex;gap:0.8em;align-items:center;margin-top:0.4em">{button}'
        f'<input type="range" min="0" max="{len(labels) - 1}" value="{control.start}" '
        f'autocomplete="off" aria-label="{html.escape(control.name)}" aria-valuetext="{first}" '
        'data-lm-suppress-shortcuts="true" '  # or JupyterLab takes the arrow keys
        f'style="flex:1;min-width:5em" oninput="{_HANDLER}">'
        f'<output style="width:{label_width}ch;max-width:50%">{first}</output>'
        + "".join(f'<data value="{label}" hidden></data>' for label in labels)
        + "</div>"
    )
