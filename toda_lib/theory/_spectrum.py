r"""Predictions for any homogeneous state, from its spectrum. No TBA equation is solved.

The flow conserves the DOS :math:`\rho` and the mean stretch :math:`\nu`. They fix the space
:math:`\sigma = \nu + T\rho` and the filling :math:`\vartheta = \rho/\sigma`, and dressing does the
rest. Data are smoothed by a Gaussian. That smooths :math:`\sigma` by the same Gaussian, because
:math:`T` is a convolution, so it keeps :math:`\sigma` positive.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..kernels._machine import one_blas_thread
from ..states._functions import values_of
from ._diffusion import Partners, change
from ._fields import Fields
from ._grid import Grid
from ._prediction import Prediction
from ._tba import LARGEST_MASS, GivenFilling

_TABULATED = 16385  # The rapidities at which a filling is called.
_CUT_OFF = 1e-6  # The largest filling at an end of its interval, relative to its peak.
_NEGLIGIBLE = 1e-18  # Relative to the peak.
_TOLERANCE = 1e-6  # Between two successive grids, for a smooth filling.
_FEWEST_RAPIDITIES = 1000
# A halving of the smoothing removes three quarters of its bias. So if that changes the results by
# less than _NOISE / sqrt(count), the bias that is left is about one standard error.
_NOISE = 4.0
_ROUGH = 5e-3  # A change between the last two grids that is worth a warning.
_MOST_NODES = 2400
_QUANTILES = np.linspace(0.02, 0.98, 17)
_REACH = 16  # Of the Gaussian in grid units, in which its standard deviation is 2.


@one_blas_thread()
def predict_dos(w: ArrayLike, nu: float) -> Prediction:
    r"""Predict the stationary state that has these rapidities and this mean stretch.

    It is the state to which a uniform start relaxes. The rapidities are smoothed, less and less,
    until the smoothing matters no more than their noise. Where the DOS is not small, :math:`n`
    rapidities give a diffusion constant with a relative standard error of up to :math:`2/\sqrt n`.

    `w` holds all rapidities of one or more chains, 1,000 at least, in an array of any shape or in a
    list with an array for each chain. `nu` is the mean stretch of the same chains, of either sign.

    It is a `ValueError` if the space :math:`\sigma` is not positive: then `nu` is too small for
    these rapidities, or the eigenvectors are not localised. It warns if the DOS has more fine
    structure, or longer tails, than the finest grid can hold.

    Examples
    --------
    >>> import toda_lib as toda
    >>> chain = toda.Thermal(P=2.0, beta=1.0).sample(20_000, seed=0)
    >>> theory = toda.predict_dos(toda.track(chain, 0).w, chain.r.mean())
    >>> round(theory.P, 1), round(theory.tagged_diffusion, 1)
    (2.0, 0.4)
    """
    is_list = isinstance(w, list | tuple) and len(w) > 0 and np.iterable(w[0])
    parts: Any = w if is_list else [w]
    w = np.sort(np.concatenate([_checks.real("w", part).ravel() for part in parts]))
    nu = _checks.finite("nu", nu)
    if w.size < _FEWEST_RAPIDITIES:
        raise ValueError(
            f"w must hold at least {_FEWEST_RAPIDITIES:,} rapidities, got {w.size}. "
            "Pool those of more chains: the error falls as the root of their number"
        )
    if w.std() <= 1e-12 * abs(w.mean()):
        raise ValueError(f"w must hold different rapidities, but all are {w[0]:g}")

    def fillings() -> Iterator[GivenFilling]:
        for grid, dos in _smoothed(w, np.full(w.size, 1 / w.size), w.std() / 16, w.std() * 1e-6):
            sigma = nu + grid.constant + grid.node_shift @ dos
            if sigma.min() <= 0:
                raise ValueError(
                    f"nu = {nu:.6g} makes the space σ = ν + Tρ negative, or zero: it is "
                    f"{sigma.min():.2g} at w = {grid.rapidity(grid.nodes[sigma.argmin()]):.3g}. "
                    "Give the mean stretch of the same chains, and all of their rapidities w = 2λ. "
                    "If you did, their eigenvectors are not localised, as in a crystal, or are "
                    "wider than the chains"
                )
            yield GivenFilling(grid, dos / sigma, grid.nodes, dos / sigma / grid.spacing)

    noise = _NOISE / math.sqrt(w.size)
    cause = "The DOS has very narrow peaks or long tails, or the eigenvectors are very wide"
    return _prediction(*_refined(fillings(), noise), max(2 * noise, _ROUGH), cause)


@one_blas_thread()
def predict_filling(filling: Callable[[Array], ArrayLike], interval: ArrayLike) -> Prediction:
    r"""Predict the stationary state that has this filling, whatever the sign of its mean stretch.

    The `filling` is a function :math:`\vartheta(w) \ge 0`, whose integral is the pressure P. It is
    tabulated at 16,385 even points of the `interval`, and never called again. At both ends it must
    be below 1e-6 of its peak, and beyond them it counts as zero.

    A smooth filling gives results that are good to 1e-6. Jumps and kinks are rounded off on the
    finest grid, which leaves errors of about 1e-3 away from them. It warns if the filling has more
    fine structure than that grid can hold.

    Examples
    --------
    >>> import numpy as np
    >>> import toda_lib as toda
    >>> theory = toda.predict_filling(lambda w: np.exp(-(w**2)), interval=(-6, 6))
    >>> round(theory.P, 4), round(theory.nu, 4), round(theory.diffusion(0.0), 4)
    (1.7725, 1.3619, 0.1409)
    """
    ends = _checks.vector("interval", interval)
    if ends.size != 2 or ends[0] >= ends[1]:
        raise ValueError(f"interval must be the lowest and the highest rapidity, got {interval!r}")
    w, step = np.linspace(ends[0], ends[1], _TABULATED, retstep=True)
    values = _checked_filling(w, values_of("filling", filling, w))
    occupied = values > _NEGLIGIBLE * values.max()
    rows = np.arange(w.size) - values.argmax()
    widest = math.sqrt(np.cov(rows, aweights=values, ddof=0)) / 8  # In steps of the table.

    def sampled() -> Iterator[GivenFilling]:
        stride = int(widest)
        while stride > 1 and (kept := occupied & (rows % stride == 0)).sum() <= _MOST_NODES:
            grid = Grid(w[values.argmax()], stride * step, rows[kept] / stride)
            if abs(stride * values[kept].sum() / values.sum() - 1) < _TOLERANCE:  # None is missed.
                yield GivenFilling(grid, grid.spacing * values[kept], rows / stride, values)
            stride = int(0.7 * stride)

    partners, error = _refined(sampled(), _TOLERANCE)
    if error > 10 * _TOLERANCE:
        first = step * 2 ** math.floor(math.log2(max(widest, 1)))
        grids = _smoothed(w[occupied], step * values[occupied], first, step)
        rounded = (GivenFilling(grid, m, grid.nodes, m / grid.spacing) for grid, m in grids)
        partners, error = _refined(rounded, 100 * _TOLERANCE)
    cause = "The filling is very large, or has peaks that are very narrow for its interval"
    return _prediction(partners, error, _ROUGH, cause)


def _checked_filling(w: Array, values: Array) -> Array:
    peak = values.max()
    if values.min() < -1e-14 * peak:  # More than rounding.
        raise ValueError(
            f"filling must not be negative, but is {values.min():.3g} at w = {w[values.argmin()]:g}"
        )
    if peak == 0:
        raise ValueError(f"filling is zero at all points between {w[0]:g} and {w[-1]:g}")
    for end in (0, -1):
        if values[end] > _CUT_OFF * peak:
            raise ValueError(
                f"filling is cut off by its interval: at w = {w[end]:g} it still has "
                f"{values[end] / peak:.2g} of its peak. Widen the interval. If the filling does "
                "end there, let the function give 0 beyond"
            )
    return values.clip(min=0)


def _smoothed(w: Array, mass: Array, spacing: float, least: float) -> Iterator[tuple[Grid, Array]]:
    """Spread masses at the ascending `w` over grids, halving the `spacing` while they fit."""
    offsets = np.arange(-_REACH, _REACH + 1)
    gaussian = np.exp(-(offsets**2) / 8)
    while spacing >= least:
        below, share = np.divmod((w - w[w.size // 2]) / spacing, 1)
        nodes = np.unique(np.unique(below)[:, None] + np.r_[offsets, _REACH + 1])
        if nodes.size > _MOST_NODES:
            return
        k = np.searchsorted(nodes, below)  # Each mass is shared by two nodes, and keeps its mean.
        binned = np.bincount(np.r_[k, k + 1], np.r_[mass * (1 - share), mass * share], nodes.size)
        smooth = np.convolve(binned, gaussian / gaussian.sum(), "same")
        yield Grid(w[w.size // 2], spacing, nodes), smooth.astype(float)
        spacing /= 2


def _refined(fillings: Iterable[GivenFilling], tolerance: float) -> tuple[Partners | None, float]:
    """Dress ever finer `fillings` until two agree. Return the last, and its relative change."""
    fine, error = None, math.inf
    for filling in fillings:
        if filling.mass.max() > LARGEST_MASS:
            continue
        coarse, fine = fine, Partners(Fields(filling))
        if coarse and (error := change(coarse, fine, _QUANTILES)) < tolerance:
            break
    return fine, error


def _prediction(partners: Partners | None, error: float, allowed: float, cause: str) -> Prediction:
    if partners is None or not error < 0.5:
        raise ValueError(f"no grid of {_MOST_NODES:,} rapidities resolves this state. {cause}")
    if error > allowed:
        warnings.warn(
            f"the predictions still changed by {100 * error:.2g} % on the finest grid, and may be "
            f"off by as much. {cause}",
            RuntimeWarning,
            stacklevel=4,
        )
    return Prediction._without_state(partners)
