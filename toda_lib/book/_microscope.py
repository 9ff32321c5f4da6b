"""The live microscope: a Toda ring that runs in the reader's browser.

``ring.js`` is its physics, ``microscope.js`` draws it, and ``microscope.html`` holds its controls.
This module gives them a state, the predictions, and a picture for a reader without JavaScript.
"""

import functools
import html
import json
import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import toda_lib as toda

from ..states._chain import Chain
from ..states._homogeneous import Thermal, library_state
from . import _page

_PRESSURES, _BETAS = (0.1, 3.0), (0.25, 4.0)  # the ends of the sliders
_FASTEST = 9.0  # the table's largest rapidity at beta = 1
_N = 100
_ALT = (
    "Particles jump up and down in momentum and hardly travel. The quasiparticles of the same "
    "fluid keep their rapidity and drift. The path of one wanders about its predicted drift."
)


def microscope(state: Thermal, caption: str = "", *, chain: Chain | None = None) -> None:
    r"""Display a ring that runs in the browser, in the HTML book and in JupyterLab alike.

    The reader sets the state, kicks particles, and follows any quasiparticle against its predicted
    drift and the band :math:`\pm\sqrt{2\mathfrak{D}t}`. It needs no kernel and no network.

    It starts in the `state`, whose P must lie between 0.1 and 3, and beta between 0.25 and 4. The
    first ring is the `chain`, of 20 to 200 particles, or else one of 100 that the browser draws.
    The `caption` is Markdown.
    """
    if not isinstance(library_state(state), Thermal):
        raise ValueError(f"state must be a Thermal, got {state!r}")
    for name, value, (low, high) in [("P", state.P, _PRESSURES), ("beta", state.beta, _BETAS)]:
        if not low <= value <= high:
            raise ValueError(f"state must have {name} from {low:g} to {high:g}, got {value:g}")
    start: dict[str, Any] = {"N": _N, "P": state.P, "beta": state.beta}
    if chain is None:
        chain = state.sample(_N, seed=0)  # for the picture alone
    else:
        _require_fitting(chain, state)
        start |= {"r": chain.r.tolist(), "p": chain.p.tolist()}
    controls, physics, view = map(_page.resource, ("microscope.html", "ring.js", "microscope.js"))
    # A page that is opened from a file cannot import a module, so the two become one.
    script = physics + re.sub(r"(?m)^import .*", "", view)
    markup = (
        '<div class="toda-figure"><toda-microscope data-lm-suppress-shortcuts '
        f'data-start="{html.escape(json.dumps(start | {"table": _table()}))}">'
        f"{_page.panels([_picture(state, chain)], _ALT)}<template>{controls}</template>"
        f'</toda-microscope><script type="module">{script}</script></div>'
    )
    _page.display_html(markup, _ALT, caption)


def _require_fitting(chain: Chain, state: Thermal) -> None:
    if not isinstance(chain, Chain) or chain.boundary != "closed" or not 20 <= chain.N <= 200:
        raise ValueError(f"chain must be a closed Chain of 20 to 200 particles, got {chain!r}")
    fastest = np.abs(toda.eigenvectors(chain)[0]).max() * state.beta**0.5
    if fastest > _FASTEST:
        raise ValueError(
            f"chain is too hot for {state!r}: a rapidity is {fastest:.3g} thermal speeds, "
            f"and the predictions reach {_FASTEST:g}"
        )


@functools.cache
def _table() -> dict[str, Any]:
    """Tabulate the predictions at beta = 1, in even steps of log P and of w from zero.

    They cover every beta exactly. Apart from the unit of speed, beta only adds log(beta) to each
    bond, and so log(beta) times the eigenvector's displacement to the quasiparticle's. The variance
    of that sum is ``diffusion + log(beta) * cross + log(beta)**2 * eigenvector_diffusion``.
    """
    w = np.linspace(0, _FASTEST, 37)
    names = ("effective_velocity", "eigenvector_velocity", "diffusion", "eigenvector_diffusion")
    rows = []
    for P in np.geomspace(*_PRESSURES, 12):
        theory = toda.predict(Thermal(P, 1.0))
        row = {name: getattr(theory, name)(w) for name in names}
        at_e = np.exp(0.5) * toda.predict(Thermal(P, np.exp(1))).diffusion(w * np.exp(-0.5))
        rows.append(row | {"cross": at_e - row["diffusion"] - row["eigenvector_diffusion"]})
    columns = {name: np.round([row[name] for row in rows], 5).tolist() for name in rows[0]}
    return {"P": _PRESSURES, "beta": _BETAS, "w": _FASTEST} | columns


def _picture(state: Thermal, chain: Chain) -> Figure:
    """Draw the three panels of the microscope, standing still."""
    theory, target = toda.predict(state), 2 / state.beta**0.5
    t = np.linspace(0, chain.N / 4 / theory.eigenvector_velocity(target), 100)
    tracks, (w, psi) = toda.track(chain, t), toda.eigenvectors(chain)
    alpha = np.abs(w - target).argmin()
    Q = tracks.position.values
    drift = theory.effective_velocity(w[alpha]) * t
    spread = np.sqrt(2 * theory.diffusion(w[alpha]) * t)

    figure = Figure(figsize=(6.6, 3.6), layout="constrained", facecolor="white")
    above, line, below = figure.subplot_mosaic("AC;BC", width_ratios=(2, 1)).values()
    above.scatter(chain.q, chain.p, 400 * psi[:, alpha] ** 2, "C1", alpha=0.6, linewidths=0)
    above.plot(chain.q, chain.p, "k.", markersize=4)
    above.set(title="particles", ylabel="momentum")
    below.plot(Q[0], w, "C0.", markersize=4)
    below.plot(Q[0, alpha], w[alpha], "C1o", markersize=8)
    below.set(title="quasiparticles", xlabel="position", ylabel="rapidity", xlim=above.get_xlim())
    line.fill_between(t, drift - spread, drift + spread, color="C0", alpha=0.2, linewidth=0)
    line.plot(t, drift, "C0", t, Q[:, alpha] - Q[0, alpha], "C1")
    line.set(title="path and theory", xlabel="time", ylabel="displacement")
    return figure
