r"""The Euler equation for a smooth profile, solved at each place and time by itself.

Let :math:`\Phi(w, x) = \int_0^x\rho` count the quasiparticles to the left of :math:`x`, and let
:math:`Z(w, x) = \int_0^x\sigma` be the space there, both at :math:`\tau = 0`. No quasiparticle
passes another of its own rapidity, and no space passes it. So the one that is at :math:`x` at the
time :math:`\tau` has started from the :math:`x_0(w)` with

.. math:: Z(w, x_0) + w\tau - T\Phi(\cdot, x_0) = X, \qquad \int dw\,\Phi(w, x_0) = x,

where the constant :math:`X` is the position in space. It has kept its filling. There are no time
steps, and each step of Newton's method is a dressing.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._checks import Array, Indices, Values, elementwise
from ..kernels import _progress
from ..kernels._machine import one_blas_thread
from ..states._inhomogeneous import INSPECTED, NAMES, Profile, parameters, require_our_sampler
from ._grid import Grid, invert
from ._tba import Dressings, NotConverged, thermal_filling

_TOLERANCE = 1e-5  # Of a spline in x, and the sum of the harmonics that do not count.
_TABULATED = np.arange(16384) / 16384  # The places at which a profile's functions are called.
_SHORTEST_WAVES = 5e-6  # The largest amplitude that the DOS may have in them, on a grid.
_SPACING = 0.15  # Of the first grid, in units of the least thermal velocity.
_REFINEMENT = 0.75
_MOST_PLACES = 2048
_MOST_NODES = 3000
_LARGEST_TABLE = 2e6  # Places times nodes.
_MOST_STEPS = 60
_HIGHEST_PRESSURE = 100  # Beyond it the closed form of the filling underflows.
_BATCH = 200_000  # Points times nodes, or times places. It bounds the memory.


class Flow:
    r"""The solution of the Euler equation for a `Profile`, as `predict` returns it.

    Its functions take the place :math:`x = j/N`, which is periodic, and the time
    :math:`\tau = t/N`, of either sign. The arguments broadcast against each other. A number gives a
    float, an array gives an array of its shape, and a `xarray.DataArray` keeps its coordinates.

    The results are good to 1e-5 of their scale, and a weak disturbance to 1e-3 of its own size. The
    filling winds up as time passes, and each function raises a `ValueError` once that is too fine
    to resolve. The profile's functions are tabulated at first, and never called again.

    This is Eq. (29) of arXiv:2606.15131 for the chain. The solution without time steps is that of
    B. Doyon, H. Spohn and T. Yoshimura, arXiv:1704.04409, and of F. Hübner and B. Doyon,
    arXiv:2406.18322. The attribute `state` is the profile.

    Examples
    --------
    >>> import numpy as np
    >>> import toda_lib as toda
    >>> flow = toda.predict(toda.Profile(lambda x: 1.3 + 0.7 * np.cos(2 * np.pi * x), beta=1))
    >>> flow.stretch(0.0, tau=[0.0, 0.1, 0.2]).round(3)
    array([-0.423, -0.295,  0.006])
    """

    @one_blas_thread()
    def __init__(self, state: Profile) -> None:
        require_our_sampler(state, Profile)
        self.state = state
        P, beta, momentum = given = parameters(state, _TABULATED)
        self._parameters = _spline(given.T)
        reach, unit = (2 * np.sqrt(P) + 6.5) / np.sqrt(beta), beta.max() ** -0.5
        low, high = (momentum - reach).min(), (momentum + reach).max()
        reduced = np.transpose([np.log(P), np.log(beta), momentum / unit])
        # The tolerances shrink with a disturbance of less than 1 %.
        self._strictness = float(np.clip(100 * np.ptp(reduced, axis=0).max(), 1e-4, 1))
        tolerance = self._strictness * _TOLERANCE
        try:
            _require_smooth(state, given, reduced, tolerance)
            # A narrow feature must not fall between the first places.
            first = 2 * _harmonics(reduced, tolerance)
            if P.max() > _HIGHEST_PRESSURE:
                raise NotConverged(f"its P reaches {P.max():g}, beyond {_HIGHEST_PRESSURE}")
            grid = _even_grid((low + high) / 2, (high - low) / 2, _SPACING * unit, first)
            table = _samples(lambda x: _equilibrium(self._parameters(x), grid), first, tolerance)
        except NotConverged as error:
            raise ValueError(f"the profile cannot be resolved: {error}") from None
        stretch, shape = np.sinh(table[:, 0]), table[:, 1:]
        self._start = start = _Start(grid, stretch, shape / shape.sum(axis=1, keepdims=True))
        self._starts, self._places = {0: start}, len(table)
        self._scales = {"momentum": unit, "energy": unit**2}
        # After the time 1, this many waves of the filling lie between two nodes.
        self._winding = np.diff(start.mean_velocity).max() * _harmonics(shape, tolerance)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_starts": {0: self._start}}  # The finer ones come with use.

    def __repr__(self) -> str:
        return f"Flow({self.state!r})"

    def stretch(self, x: ArrayLike, tau: ArrayLike) -> Values:
        r"""The mean stretch :math:`\nu`, of either sign."""
        return elementwise(partial(self._field, "stretch"), x=x, tau=tau)

    def momentum(self, x: ArrayLike, tau: ArrayLike) -> Values:
        r"""The mean momentum :math:`\mathsf{q} = \int\rho\,w\,dw`."""
        return elementwise(partial(self._field, "momentum"), x=x, tau=tau)

    def energy(self, x: ArrayLike, tau: ArrayLike) -> Values:
        r"""The energy per particle, :math:`\langle p^2/2 + e^{-r}\rangle = \int\rho\,w^2dw/2`."""
        return elementwise(partial(self._field, "energy"), x=x, tau=tau)

    def position(self, x: ArrayLike, tau: ArrayLike) -> Values:
        r"""The position :math:`q_j/N` of the particle. That at :math:`x = 0` starts from 0."""

        def position(x: Array, tau: Array) -> Array:
            return self._start.stretch.mean() * x + self._field("displacement", x, tau)

        return elementwise(position, x=x, tau=tau)

    def filling(self, w: ArrayLike, x: ArrayLike, tau: ArrayLike) -> Values:
        r"""The filling :math:`\vartheta`, which each quasiparticle carries along."""
        return elementwise(partial(self._spectrum, "filling"), w=w, x=x, tau=tau)

    def dos(self, w: ArrayLike, x: ArrayLike, tau: ArrayLike) -> Values:
        r"""The density of states :math:`\rho = \vartheta\sigma`, which integrates to 1 over w."""
        return elementwise(partial(self._spectrum, "dos"), w=w, x=x, tau=tau)

    @_progress.metered()
    def _field(self, name: str, x: Array, tau: Array) -> Array:
        """Return a field of `_Cells`, by a spline at the times that have many places."""

        def solved(x: Array, tau: Array) -> Array:
            times = np.broadcast_to(tau, x.shape)
            return self._apply(lambda cells, cell, _: getattr(cells, name)[cell], x, times)

        result = np.full(x.size, np.nan)
        times, counts = np.unique(tau, return_counts=True)
        for done, time in enumerate(crowded := times[counts > 4 * self._places]):
            # If no spline fits, each place is solved by itself.
            with _progress.step("flow", done / crowded.size), suppress(NotConverged):
                tolerance, scale = self._strictness * _TOLERANCE, self._scales.get(name, 1)
                values = _samples(partial(solved, tau=time), self._places, tolerance, scale)
                result[tau == time] = _spline(values)(x[tau == time])
        if (rest := np.isnan(result)).any():
            result[rest] = solved(x[rest], tau[rest])
        return result

    def _spectrum(self, name: str, w: Array, x: Array, tau: Array) -> Array:
        def spectrum(cells: _Cells, cell: Indices, batch: Indices) -> Array:
            x0, sigma = cells.origin_and_sigma(w[batch], cell)
            filling = thermal_filling(w[batch], *self._parameters(x0).T)
            return filling * sigma if name == "dos" else filling

        return self._apply(spectrum, x, tau)

    @one_blas_thread()
    @_progress.metered()
    def _apply(
        self, function: Callable[["_Cells", Indices, Indices], Array], x: Array, tau: Array
    ) -> Array:
        """Solve in batches. `function` takes the cells, each point's cell, and the batch."""
        result, points = np.empty(x.size), np.column_stack([x % 1, tau])
        rest = np.lexsort([x % 1, -np.abs(tau)])  # The latest first, so as to refuse early.
        while rest.size:
            _progress.report("flow", 1 - rest.size / x.size)
            latest = tau[rest[0]]
            # Each wave needs two nodes, or the grid would take it for a longer one.
            level = math.ceil(math.log(max(2 * self._winding * abs(latest), 1), 1 / _REFINEMENT))
            try:
                size = _BATCH // max(self._refined(level).grid.nodes.size, self._places)
                batch, rest = rest[:size], rest[size:]
                distinct, cell = np.unique(points[batch], axis=0, return_inverse=True)
                allowed = self._strictness * _SHORTEST_WAVES
                while (cells := _Cells(self._refined(level), *distinct.T)).ripple > allowed:
                    level += 1
            except NotConverged as error:
                raise ValueError(
                    f"at tau = {latest:g} the filling has wound up too far to resolve: {error}"
                ) from None
            result[batch] = function(cells, cell.ravel(), batch)
        return result

    def _refined(self, level: int) -> "_Start":
        """Return the start on a finer grid. It has not wound up, so interpolation will do."""
        if level not in self._starts:
            old, ratio = self._start.grid, _REFINEMENT**level
            reach = old.spacing * old.nodes[-1]
            grid = _even_grid(old.origin, reach, ratio * old.spacing, self._places)
            dos = self._start.dos @ (ratio * np.sinc(ratio * grid.nodes - old.nodes[:, None]))
            self._starts[level] = _Start(grid, self._start.stretch, dos)
        return self._starts[level]


class _Start:
    """The time 0: the `stretch` at even places, and a row of masses of the `dos` for each."""

    def __init__(self, grid: Grid, stretch: Array, dos: Array) -> None:
        self.grid, self.stretch, self.dos = grid, stretch, dos
        self.w = grid.spacing * grid.nodes[:, None]  # From the grid's origin.
        self._Z, self._Phi = self.space(grid.nodes), _Integrals(dos)
        masses, q = Dressings(grid, (self._Phi.total / self._Z.total)[:, None]).solve(self.w, 0.0)
        self.mean_velocity = (self.w - q + grid.node_shift @ masses)[:, 0] / self._Z.total

    def space(self, positions: Array) -> "_Integrals":
        r"""Return :math:`Z` for rapidities in grid units, from :math:`\sigma = \nu + T\rho`."""
        shift = self.dos @ self.grid.shift(positions).T + self.grid.constant
        return _Integrals(self.stretch[:, None] + shift)

    def solve(self, x: Array, tau: Array) -> tuple[Dressings, Array, Array]:
        r"""Run Newton's method for :math:`x_0`. Return the dressing, :math:`\Phi` and X."""
        T, weights, rows = self.grid.node_shift, self._Phi.total, np.arange(self.w.size)[:, None]
        best = x - self.mean_velocity[:, None] * tau
        step, length, least = np.zeros_like(best), np.ones(x.size), np.full(x.size, np.inf)
        tolerance = 1e-10 * (1 + np.abs(best).max(axis=0)) * self._Z.total.max()
        for _ in range(_MOST_STEPS):
            x0 = best + length * step
            (Z, sigma), (Phi, rho) = self._Z(x0, rows), self._Phi(x0, rows)
            dressing = Dressings(self.grid, rho / sigma)
            X = Z + self.w * tau - T @ Phi
            miss, excess = X - weights @ X / weights.sum(), Phi.sum(axis=0) - x
            error = np.sqrt(np.abs(weights) @ miss**2 + excess**2)
            if (error < tolerance).all():
                return dressing, Phi, weights @ X / weights.sum()
            masses, c = dressing.solve(-miss, -excess)
            better = error < np.maximum(least, tolerance)  # Elsewhere, try half of the last step.
            step = np.where(better, (T @ masses - miss - c) / sigma, step)
            best, least = np.where(better, x0, best), np.where(better, error, least)
            length = np.where(better, np.minimum(2 * length, 1), length / 2)
        raise NotConverged("Newton's method does not converge")


class _Cells:
    """The solution at the points (`x`, `tau`), which are the last axis of each array."""

    def __init__(self, start: _Start, x: Array, tau: Array) -> None:
        self._start, self._tau = start, tau
        dressing, self._Phi, self._X = start.solve(x, tau)
        self._dos, c = dressing.solve(np.zeros_like(self._Phi), 1.0)
        waves = np.abs(np.fft.rfft(self._dos, axis=0))
        self.ripple = waves[-len(waves) // 6 :].max()

        origin, constant, w = start.grid.origin, start.grid.constant, start.w[:, 0]
        self.stretch = -c - constant
        self.momentum = origin + w @ self._dos
        self.energy = origin * (self.momentum - origin / 2) + w**2 / 2 @ self._dos
        # The position, less x times the length of the ring. X lacks what `w` and `shift` lack.
        self.displacement = self._X + origin * tau - (constant + start.stretch.mean()) * x

    def origin_and_sigma(self, w: Array, cell: Indices) -> tuple[Array, Array]:
        """Return :math:`x_0` in [0, 1) and sigma, for any rapidities, each in its own `cell`."""
        grid = self._start.grid
        positions, row = np.unique(grid.position(w), return_inverse=True)
        T, Z = grid.shift(positions), self._start.space(positions)
        space = (self._X + T @ self._Phi)[row, cell] - (w - grid.origin) * self._tau[cell]
        x0 = invert(lambda x0: Z(x0, row)[0], space % Z.total[row], 0, 1)
        return x0 % 1, (self.stretch + grid.constant + T @ self._dos)[row, cell]


class _Integrals:
    """The integrals from 0 of periodic functions, each given as a column of even samples."""

    def __init__(self, values: Array) -> None:
        self._series = _spline(values).antiderivative().c
        self.total = values.mean(axis=0)

    def __call__(self, x: Array, column: Indices) -> tuple[Array, Array]:
        """Return the integral of each `column` up to its own `x`, and the function there."""
        places = self._series.shape[1]
        piece = np.floor(x * places)
        turns, index = np.divmod(piece.astype(np.intp), places)
        offset, value, slope = x - piece / places, np.zeros_like(x), np.zeros_like(x)
        flat = index * self.total.size + column
        for coefficients in self._series:  # Horner's scheme.
            value, slope = value * offset + coefficients.take(flat), slope * offset + value
        return value + turns * self.total[column], slope


def _even_grid(middle: float, reach: float, spacing: float, places: int) -> Grid:
    most = min(_MOST_NODES, int(_LARGEST_TABLE / min(max(places, 1), _MOST_PLACES)))
    if 2 * reach > most * spacing:
        raise NotConverged(f"it needs a grid of more than {most} rapidities")
    half = math.ceil(reach / spacing)
    return Grid(middle, spacing, np.arange(-half, half + 1.0))


def _equilibrium(local: Array, grid: Grid) -> Array:
    r"""For each row of `local` parameters, return arsinh :math:`\nu` and the shape of the DOS.

    All are of order one. The DOS is :math:`\partial_P\vartheta`, Eq. (22) per particle.
    """
    P, beta, momentum = local.T[..., None]
    w, step = grid.rapidity(grid.nodes), 1e-4 * np.minimum(P, 1)
    more, less = (thermal_filling(w, P + change, beta, momentum) for change in (step, -step))
    dos = (more - less) / (2 * step)
    height = grid.spacing * np.vecdot(dos, dos)[:, None]
    return np.hstack([np.arcsinh(np.log(beta) - scipy.special.digamma(P)), dos / height])


def _spline(values: Array) -> "scipy.interpolate.CubicSpline":
    x = np.linspace(0, 1, len(values) + 1)
    return scipy.interpolate.CubicSpline(x, np.r_[values, values[:1]], bc_type="periodic")


def _samples(
    function: Callable[[Array], Array], first: int, tolerance: float, scale: float = 1.0
) -> Array:
    """Sample a periodic function at about `first` places, and double them until a spline fits."""
    size = 2 ** int(np.log2(np.clip(first, 32, _MOST_PLACES // 2)))
    values, before = function(np.arange(size) / size), 0.0
    while len(values) < _MOST_PLACES:
        x = (np.arange(len(values)) + 0.5) / len(values)
        between = function(x)
        misfit = np.abs(_spline(values)(x) - between).reshape(x.size, -1).max(axis=1)
        values = np.stack([values, between], axis=1).reshape(-1, *values.shape[1:])
        # Each doubling gains a factor of 16 if the function is smooth, and of 2 at a kink.
        gain = 10 if before > 10 * misfit.max() else 1
        if (before := misfit.max()) <= gain * tolerance * max(scale, np.ptp(values) / 2):
            return values
    raise NotConverged(_too_rough("it", x[misfit.argmax()]))


def _require_smooth(profile: Profile, given: Array, reduced: Array, tolerance: float) -> None:
    """Raise unless the most places resolve the parameters, which are `given` on the whole table."""
    misfits = np.abs(_spline(reduced[:: _TABULATED.size // _MOST_PLACES])(_TABULATED) - reduced).T
    inspected, stride = parameters(profile, INSPECTED), _TABULATED.size // INSPECTED.size
    for k, name in enumerate(NAMES):
        if np.abs(given[k, ::stride] - inspected[k]).max() > 1e-4 * np.abs(given[k]).max():
            raise NotConverged(f"{name} depends on the number of places that it is given")
        if misfits[k].max() > tolerance * max(1, np.ptp(reduced[:, k]) / 2):
            raise NotConverged(_too_rough(name, _TABULATED[misfits[k].argmax()]))


def _too_rough(name: str, x: float) -> str:
    if min(x, 1 - x) < 2 / _MOST_PLACES:
        return (
            f"{name} is not periodic and smooth at the seam, where x = 1 meets x = 0. If it is a "
            "bump, its tail reaches the seam. A periodic form of exp(-((x - x0) / a)**2) is "
            "np.exp(-(np.sin(np.pi * (x - x0)) / (np.pi * a))**2)"
        )
    return (
        f"{name} has a jump or a kink near x = {x:.2f}, or changes too quickly there. "
        "Smooth it, or for a jump use DomainWall"
    )


def _harmonics(values: Array, tolerance: float) -> int:
    """Return the highest harmonic that matters in columns of even samples.

    The harmonics of a narrow bump are each weak, so it is their sum that must be negligible.
    """
    amplitudes = 2 * np.abs(np.fft.rfft(values, axis=0)).max(axis=1) / len(values)
    return int(np.count_nonzero(np.cumsum(amplitudes[:0:-1]) > tolerance))
