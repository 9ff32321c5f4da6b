r"""The TBA equation :math:`\log\vartheta = \mu - V + T\vartheta`, Eq. (18) of the paper.

At fixed :math:`P = \int\vartheta` it minimises a convex functional, so it has one solution whatever
the sign of :math:`\nu`. Its linearisation is the dressing equation, Eq. (24).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy
from numpy.polynomial import polynomial

from .._checks import Array
from ..states._homogeneous import taylor
from ._grid import Grid

_MOST_NODES = 5000
_TOO_LARGE = f"it needs a grid of more than {_MOST_NODES} rapidities"
_MOST_STEPS = 100
LARGEST_MASS = 0.15  # G oscillates with the wave number 2 pi filling, which a grid must resolve.
_DEPTH = 42.0  # The grid holds every rapidity whose filling is within exp(-_DEPTH) of the peak.


class NotConverged(Exception):
    """The solver gave up. The message says why."""


class Dressing:
    r"""The system :math:`(1 - T\vartheta) f + c = g`, with :math:`\int\vartheta f` prescribed.

    This is Eq. (24) of the paper, whose :math:`1 - T\vartheta` alone is singular at
    :math:`\nu = 0`. A constant added to the kernel changes only :math:`c`, and the one in
    `Grid.shift` makes the symmetric form
    :math:`1 - \sqrt\vartheta\,T\sqrt\vartheta` positive definite in every state.
    """

    def __init__(self, grid: Grid, mass: Array) -> None:
        self._root = np.sqrt(np.maximum(mass, 1e-100))[:, None]  # Subnormal numbers are slow.
        matrix = -self._root * grid.node_shift * self._root.T
        matrix[np.diag_indices_from(matrix)] += 1
        self._factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        self._unit = self._masses(np.ones_like(self._root))

    def _masses(self, g: Array) -> Array:
        return self._root * scipy.linalg.cho_solve(self._factor, self._root * g, check_finite=False)

    def solve(self, g: Array, total: float | Array) -> tuple[Array, Array]:
        r"""Return the masses of :math:`\vartheta f` and :math:`c`, for each column of `g`.

        Then ``f(x) = g(x) - c + grid.shift(x) @ masses`` at any `x`.
        """
        masses = self._masses(g)
        c = (masses.sum(axis=0) - total) / self._unit.sum(axis=0)
        return masses - c * self._unit, c


class Dressings(Dressing):
    """The same for many fillings on one grid, with a column of `mass` and of `g` for each.

    Conjugate gradients solve them all together, and far faster than a factorisation of each.
    """

    def __init__(self, grid: Grid, mass: Array) -> None:
        self._shift, self._root = grid.node_shift, np.sqrt(np.maximum(mass, 1e-100))
        self._unit = self._masses(np.ones_like(mass))

    def _masses(self, g: Array) -> Array:
        residual = direction = self._root * g
        solution, square = np.zeros_like(g), np.vecdot(residual.T, residual.T)
        enough = 1e-18 * square
        while (square > enough).any():
            image = direction - self._root * (self._shift @ (self._root * direction))
            step = square / (np.vecdot(direction.T, image.T) + 1e-300)
            solution, residual = solution + step * direction, residual - step * image
            previous, square = square, np.vecdot(residual.T, residual.T)
            direction = residual + square / (previous + 1e-300) * direction
        return self._root * solution


@dataclass(frozen=True, eq=False)
class Filling:
    r"""A solution :math:`\vartheta`: its `mass` at each node, and the constant `mu` of `log`."""

    potential: "Potential"
    grid: Grid
    mass: Array
    mu: float

    def log(self, x: Array) -> Array:
        r"""Return :math:`\log\vartheta` at any positions, from the TBA equation (18) itself."""
        return self.mu - self.potential(self.grid.spacing * x) + self.grid.shift(x) @ self.mass

    def __call__(self, x: Array, repulsion: Array | None = None) -> Array:
        r"""Return :math:`\vartheta`. The `repulsion` is ``grid.shift(x) @ mass``, if known."""
        if repulsion is None:
            return np.exp(self.log(x))
        return np.exp(self.mu - self.potential(self.grid.spacing * x) + repulsion)


@dataclass(frozen=True, eq=False)
class GivenFilling:
    """Any other filling: its `mass` at each node, and its `values` on a `table` of positions.

    The table is even but for gaps, at whose ends the filling must be negligible. It is 0 outside.
    """

    grid: Grid
    mass: Array
    table: Array
    values: Array

    def __call__(self, x: Array, repulsion: Array | None = None) -> Array:
        """Interpolate. The `repulsion` is of no use without a TBA equation."""
        row = np.interp(x, self.table, np.arange(self.table.size), left=-1, right=-1)
        return scipy.ndimage.map_coordinates(self.values, [row], order=5).clip(min=0)


def thermal_filling(w: Array, P: Array, beta: Array, momentum: Array) -> Array:
    r"""Return Opper's closed form, Eq. (58) of the paper, with the factor P that it lacks there.

    .. math:: \vartheta = \sqrt{\frac\beta{2\pi}}\,\frac{\Gamma(P)\,e^{-z^2/2}}{|\hat D_P(z)|^2},
              \qquad z = \sqrt\beta\,(w - \mathsf{q})
    """
    log_gamma, kummer = scipy.special.gammaln, scipy.special.hyp1f1
    z = np.minimum(np.sqrt(beta) * np.abs(w - momentum), 2 * np.sqrt(P) + 40)  # Beyond, it is 0.
    real = kummer(P / 2, 1 / 2, -(z**2) / 2)
    imaginary = kummer((P + 1) / 2, 3 / 2, -(z**2) / 2) * scipy.special.poch(P / 2, 1 / 2) * z
    log_D = np.log(np.hypot(real, math.sqrt(2) * imaginary) * 2 ** (P / 2 - 1)) + log_gamma(P / 2)
    return np.sqrt(beta / (2 * np.pi)) * np.exp(log_gamma(P) - z**2 / 2 - 2 * log_D)


def first_filling(P: float, potential: "Potential") -> Filling:
    """Solve on the coarsest useful grid, doubling the pressure from a nearly ideal gas to `P`."""
    if P > _MOST_NODES * LARGEST_MASS:
        raise NotConverged(_TOO_LARGE)
    width = potential.widths[np.abs(potential.anchors).argmin()]
    grid = Grid(potential.origin, width / 4, np.zeros(1))
    filling = Filling(potential, grid, np.zeros(1), -math.log(width))
    for halvings in range(max(0, math.ceil(math.log2(P) + 1)), -1, -1):
        filling = solve(math.ldexp(P, -halvings), filling, filling.grid.spacing)
    return solve(P, filling, filling.grid.spacing * min(0.6, LARGEST_MASS / filling.mass.max()))


def solve(P: float, guess: Filling, spacing: float) -> Filling:
    """Solve from `guess` with at most this `spacing`, and move the cut-off until it is harmless."""
    for _ in range(_MOST_STEPS):
        grid = _covering(guess, spacing, _DEPTH + 3)
        spacing = grid.spacing
        start = guess.log(grid.nodes * (spacing / guess.grid.spacing))
        if guess.mass.any():  # Beyond a cut-off that was too tight, the guess can be huge.
            start = np.minimum(start, math.log(2 * guess.mass.max() / guess.grid.spacing))
        guess = _newton(P, guess.potential, grid, start + math.log(spacing))
        needed = _covering(guess, spacing, _DEPTH)
        if needed.spacing == spacing and np.isin(needed.nodes, grid.nodes).all():
            return guess
    raise NotConverged("the range of occupied rapidities does not settle")


def _covering(filling: Filling, spacing: float, depth: float) -> Grid:
    """Return a grid over the rapidities where `filling` is within ``exp(-depth)`` of its peak."""
    potential, old = filling.potential, filling.grid
    steps = np.geomspace(0.25, 4000, 200)
    samples = potential.anchors[:, None] + np.outer(potential.widths, np.r_[0, steps, -steps])
    # This estimate of `filling.log` is rough, but several times cheaper.
    distance = np.abs(samples[..., None] / old.spacing - old.nodes).clip(min=1 / (2 * np.pi))
    log = filling.mu - potential(samples) + 2 * np.log(distance / old.length) @ filling.mass
    peak = math.log(filling.mass.max() / old.spacing) if filling.mass.any() else log.max()
    occupied = log > min(peak, log.max()) - depth
    spacing = min(spacing, potential.widths[occupied[:, 0]].min(initial=np.inf) / 4)

    order = samples.argsort(axis=None)
    x, occupied = samples.ravel()[order] / spacing, occupied.ravel()[order]
    kept = occupied[:-1] | occupied[1:]
    low, high = np.floor(x[:-1][kept]), np.ceil(x[1:][kept])
    if np.diff(x)[kept].sum() > _MOST_NODES:
        raise NotConverged(_TOO_LARGE)
    if np.abs(x[:-1][kept]).max() > 1e9:
        raise NotConverged("its wells are too narrow for their distance")
    nodes = np.concatenate([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])
    return Grid(potential.origin, spacing, np.unique(nodes))


def _newton(P: float, potential: "Potential", grid: Grid, log_mass: Array) -> Filling:
    """Run Newton's method on the logarithms of the masses."""
    V = potential(grid.spacing * grid.nodes)
    for _ in range(_MOST_STEPS):
        log_mass = log_mass + math.log(P) - scipy.special.logsumexp(log_mass)
        mass = np.exp(log_mass)
        residual = grid.node_shift @ mass - V - log_mass
        mu = -float(mass @ residual) / P
        residual += mu
        if (np.abs(residual) < 2e-14 * (100 + abs(mu) + V)).all():  # Rounding errors only.
            return Filling(potential, grid, mass, mu - math.log(grid.spacing))
        masses, c = Dressing(grid, mass).solve(residual[:, None], 0.0)
        step = residual - c + grid.node_shift @ masses[:, 0]
        # A mass may fall freely. Once it matters it grows by the linear factor 1 + step at most.
        ceiling = np.maximum(log_mass, math.log(0.01 * min(P, 1))) + np.log1p(np.abs(step))
        log_mass = np.minimum(log_mass + step, ceiling)
    raise NotConverged("Newton's method does not converge")


class Potential:
    """The polynomial :math:`V`, from its lowest point and without cancellation near any well.

    That point is the rapidity `origin`, from which all other positions count. The `anchors` are the
    real parts of the roots of :math:`V'`: wells, barriers and shoulders. `widths` has for each of
    them the distance over which :math:`V` bends by about 1.
    """

    def __init__(self, coefficients: Sequence[float]) -> None:
        exact = [Fraction(c) for c in coefficients]
        # Roots that cluster far from zero are accurate only when sought from their mean.
        mean = Fraction(float(-exact[-2] / exact[-1] / (len(exact) - 1)))
        slope = polynomial.polyder(np.array(taylor(exact, mean), dtype=float))
        roots = [mean + Fraction(root) for root in np.unique(polynomial.polyroots(slope).real)]
        self.origin = float(min(roots, key=lambda root: taylor(exact, root)[0]))
        exact = [Fraction(0), *taylor(exact, Fraction(self.origin))[1:]]
        self.anchors = np.array([float(root - Fraction(self.origin)) for root in roots])
        self._series = np.array([taylor(exact, Fraction(a)) for a in self.anchors], dtype=float)
        bends = np.abs(self._series[:, 2:]) ** (1 / np.arange(2, len(exact)))
        self.widths = 1 / bends.max(axis=1)

    def __call__(self, offset: Array) -> Array:
        """Return ``V(origin + offset) - V(origin)``, from the series about the nearest anchor."""
        nearest = np.searchsorted((self.anchors[1:] + self.anchors[:-1]) / 2, offset)
        series = np.moveaxis(self._series[nearest], -1, 0)
        with np.errstate(over="ignore"):
            return polynomial.polyval(offset - self.anchors[nearest], series, tensor=False)
