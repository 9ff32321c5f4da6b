"""The same predictions for any integrable gas, from its shift, bare velocity and filling."""

from collections.abc import Callable
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Values, elementwise
from ..kernels._machine import one_blas_thread
from ..states._functions import Function, agree, require_unchanged, values_of
from ._grid import batched
from ._panels import Interpolant, Panels, Rules

# The number in a slot of mean ϑ has the variance ϑ (1 + sign ϑ).
_SIGNS = {"boltzmann": 0, "bose": 1, "fermi": -1}
_PANEL_COUNTS = (12, 24, 48, 96, 192)
_TOLERANCE = 1e-3  # Between two successive grids. The finer one is several times better.
_QUANTILES = np.array([0.001, 0.02, 0.1, 0.23, 0.37, 0.5, 0.63, 0.77, 0.9, 0.98, 0.999])
_ROUNDING = 1e-12
_ORDER = 8
_TOWARDS_ENDS = 0.2 ** np.arange(1, 6)  # Cuts, in units of a panel.
_TOWARDS_DIAGONAL = 0.25 ** np.arange(14)
_TODA = "The Toda fluid has no positive space at nu <= 0: for that gas, use predict_filling"


class _Model(NamedTuple):
    shift: Callable[[Array, Array], Array]
    velocity: Callable[[Array], Array]
    filling: Callable[[Array], Array]
    slots: Callable[[Array], Array]
    statistics: str


def predict_gas(
    shift: Function | ArrayLike,
    velocity: Function | ArrayLike,
    filling: Function | ArrayLike,
    *,
    interval: ArrayLike | None = None,
    species: ArrayLike | None = None,
    statistics: str = "boltzmann",
    slots: Function | ArrayLike = 1.0,
) -> "GasPrediction":
    r"""Predict the density, velocity and diffusion of the quasiparticles of any integrable gas.

    These are Eqs. (24), (31) and (50) of arXiv:2606.15131. See also S. Gopalakrishnan, D. A. Huse,
    V. Khemani and R. Vasseur, arXiv:1809.02126. Integrals are refined until the results change by
    less than 1e-3. It is a `ValueError` if they do not converge, or if the filling leaves no space.

    A number stands for a constant function. Over `species`, so does a list with one value for each
    of them, or for the shift a matrix. The result is for the functions as they are now: if it can
    no longer get their present values, it refuses to answer.

    Parameters
    ----------
    shift : callable or float
        The scattering shift ``shift(w, w_prime)``. The quasiparticle w jumps by *minus* the shift
        when it overtakes w', so rods of length a have the shift -a. It need not be symmetric. On
        an `interval` it must take arrays, and may have a logarithm at w = w', also modulo the
        interval's length.
    velocity : callable or float
        The velocity ``velocity(w)`` of a lone quasiparticle.
    filling : callable or float
        The filling ``filling(w)``: the mean number of quasiparticles in a slot.
    interval : array_like, optional
        The lowest and the highest rapidity, and between them any at which the filling jumps.
    species : array_like, optional
        The rapidities, if they are discrete. Give either this or `interval`.
    statistics : {"boltzmann", "bose", "fermi"}
        How many quasiparticles share a slot: a Poisson number, a geometric one, or at most one.
        The collision rate in the diffusion constant gets the factor 1, :math:`1 + \vartheta` or
        :math:`1 - \vartheta`.
    slots : callable or float
        The bare number of slots per unit of length and of rapidity, so that the density is slots
        times filling times the available space. In a quantum gas it is :math:`p'(w)/2\pi`, and the
        shift is the derivative of the scattering phase over :math:`p'(w)`.

    Examples
    --------
    Rods of unit length, with velocities between -1 and 1, that cover half of the line:

    >>> import toda_lib as toda
    >>> rods = toda.predict_gas(-1.0, lambda w: w, 0.5, interval=(-1, 1))
    >>> round(rods.nu, 6), round(rods.effective_velocity(0.5), 6), round(rods.diffusion(0), 6)
    (2.0, 1.0, 0.25)
    """
    statistics = _checks.choice("statistics", statistics, (*_SIGNS,))
    given = {"shift": shift, "velocity": velocity, "filling": filling, "slots": slots}
    if species is not None and interval is None:
        labels = _checks.vector("species", species)
        if not 0 < labels.size == np.unique(labels).size:
            raise ValueError(f"species must hold one or more different rapidities, got {species!r}")
        _checks.fits_in_memory(f"a gas of {labels.size:,} species", 80.0 * labels.size**2)
        tables: list[Any] = [_Tabulated(*each, labels) for each in given.items()]
        return GasPrediction(_Model._make([*tables, statistics]), _Species(labels))
    if interval is not None and species is None:
        ends = _checks.vector("interval", interval)
        if not 2 <= ends.size <= 10 or (np.diff(ends) <= 0).any():
            raise ValueError(f"interval must hold 2 to 10 ascending rapidities, got {interval!r}")
        functions: list[Any] = [_Pinned(*each, ends) for each in given.items()]
        return _converged(_Model._make([*functions, statistics]), ends)
    raise ValueError("give either interval, for continuous rapidities, or species, for discrete")


class GasPrediction:
    r"""The predictions for an integrable gas. `predict_gas` makes them.

    The methods are functions of the rapidity, within the `interval` or among the `species`. A
    number gives a float, an array gives an array of its shape, and a `xarray.DataArray` keeps its
    coordinates. A rapidity for which the gas has no space raises a `ValueError`. Equations are
    those of arXiv:2606.15131. The attribute `nu` is the length per quasiparticle,
    :math:`\nu = 1/\int dw\,\rho_\mathsf{p}`.

    Examples
    --------
    >>> import toda_lib as toda
    >>> gas = toda.predict_gas(-1.0, lambda w: w, [0.5, 0.25], species=[-1, 1])
    >>> gas.diffusion([-1, 1]).round(4)
    array([0.25, 0.5 ])
    """

    @one_blas_thread()
    def __init__(self, model: _Model, grid: "_Interval | _Species") -> None:
        self._model, self._grid = model, grid
        nodes = grid.nodes
        self._filling, self._occupied = self._occupation(nodes)
        if not self._occupied.any():
            raise ValueError("filling is zero, or slots is, at all the rapidities that were tried")
        T = batched(lambda w: self._T(w).T, nodes).T
        try:
            dress = np.linalg.inv(np.eye(nodes.size) - T * self._occupied)  # Eq. (24).
        except np.linalg.LinAlgError:
            raise ValueError("this filling makes the density infinite") from None
        self._space = dress.sum(axis=1)
        _require_space(nodes[self._occupied > 0], self._space[self._occupied > 0])
        self._flow = dress @ model.velocity(nodes)  # Space times velocity.
        self._response = self._occupied[:, None] * (dress @ T)
        self.nu = 1 / float(grid.weights @ (self._occupied * self._space))

    def __repr__(self) -> str:
        return f"<GasPrediction: {self._model.statistics}, {self._grid}, nu = {self.nu:.6g}>"

    def space(self, w: ArrayLike) -> Values:
        r"""The available space per length, :math:`\rho_\mathsf{s} = 1^\mathrm{dr}`, Eq. (25)."""
        return self._evaluate(lambda w: self._dressed(w, self._T(w))[0], w)

    def density(self, w: ArrayLike) -> Values:
        """Quasiparticles per length and rapidity: slots × filling × `space`, Eq. (26)."""
        return self._evaluate(lambda w: self._occupation(w)[1] * self.space(w), w)

    def dos(self, w: ArrayLike) -> Values:
        r"""The density of states :math:`\rho = \nu\rho_\mathsf{p}`, normalised to 1, Eq. (20)."""
        return self.nu * self.density(w)

    def effective_velocity(self, w: ArrayLike) -> Values:
        r"""The mean velocity :math:`v^\mathrm{dr} / 1^\mathrm{dr}`, Eq. (31)."""
        return self._evaluate(lambda w: self._dressed(w, self._T(w))[1], w)

    def diffusion(self, w: ArrayLike, *, dressed: bool = True) -> Values:
        """The diffusion constant D, in variance = 2Dt, Eq. (50).

        With ``dressed=False`` the jump is the bare shift, which shows what dressing does.
        """
        sign = _SIGNS[self._model.statistics]
        return self._evaluate(lambda w: self._diffusion(w, dressed, sign), w)

    def _diffusion(self, w: Array, dressed: bool, sign: int) -> Array:
        """Eq. (50) of the paper, with the variance of a slot in the rate of collisions."""
        rules, jump = self._shift(w)
        T = rules.matrix(jump)
        space, velocity = self._dressed(w, T)
        if dressed:
            # What dressing adds to the shift has no logarithm, so it can be interpolated.
            jump = (jump + rules(T @ self._response / self._grid.weights)) / space[:, None]
        variance = rules(self._occupied) * rules(1 + sign * self._filling)
        # The partners' space times their relative velocity needs no division.
        flux = np.abs(rules(self._flow) - velocity[:, None] * rules(self._space))
        return np.sum(rules.weights * variance * flux * jump**2, axis=1) / 2

    def _shift(self, w: Array) -> tuple["Rules | _Sums", Array]:
        """Return a rule over the partners of each w, and the shift at its points."""
        rules = self._grid.rules(w)
        used, shift = rules.weights > 0, np.zeros(rules.x.shape)
        shift[used] = self._model.shift(w[used.nonzero()[0]], rules.x[used])
        return rules, shift

    def _T(self, w: Array) -> Array:
        """Return the matrix that integrates a function at the nodes against the shift."""
        rules, shift = self._shift(w)
        return rules.matrix(shift)

    def _dressed(self, w: Array, T: Array) -> tuple[Array, Array]:
        """Return the space and the effective velocity, Eqs. (25) and (31) of the paper."""
        space = 1 + T @ (self._occupied * self._space)
        _require_space(w, space)
        flow = self._model.velocity(w) + T @ (self._occupied * self._flow)
        return space, flow / space

    def _occupation(self, w: Array) -> tuple[Array, Array]:
        """Return the quasiparticles in a slot, and in a unit of space and of rapidity."""
        filling, slots = self._model.filling(w), self._model.slots(w)
        for name, values in (("filling", filling), ("slots", slots)):
            if values.min() < 0:
                raise ValueError(f"{name} must not be negative, but is at {w[values.argmin()]:g}")
        if self._model.statistics == "fermi":
            if filling.max() > 1 + _ROUNDING:
                raise ValueError(
                    f"a fermi filling must not exceed 1, got {filling.max():g}. It is the "
                    "occupation of one slot: give the number of slots as slots"
                )
            filling = np.minimum(filling, 1)
        return filling, slots * filling

    @one_blas_thread()
    def _evaluate(self, function: Callable[[Array], Array], w: ArrayLike) -> Values:
        def checked(w: Array) -> Array:
            self._grid.require(w)
            for each in self._model:
                if isinstance(each, _Pinned):
                    each.require_unchanged()
            return batched(function, w)

        return elementwise(checked, w=w)


class _Pinned:
    """A user's function on an interval, which is needed at new rapidities after the solution.

    The variables that it names keep their present values, so a loop may go on and assign them.
    Anything deeper, such as the contents of a list, is guarded by its values at fixed points.
    """

    def __init__(self, name: str, function: Any, ends: Array) -> None:
        self._name, self._given, self._function = name, function, function
        if isinstance(function, FunctionType):
            with suppress(ValueError):  # It names a variable that is not yet assigned.
                cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__ or ())
                code, variables = function.__code__, dict(function.__globals__)
                self._function = FunctionType(code, variables, None, function.__defaults__, cells)
                self._function.__kwdefaults__ = function.__kwdefaults__

        w = _Interval(ends, _PANEL_COUNTS[1]).nodes
        pairs = np.tile(w, 16), np.concatenate([np.roll(w, k) for k in range(3, 192, 12)])
        self._points = pairs if name == "shift" else (w,)
        self._values = values = self(*self._points)
        self.require_unchanged()
        for part in (slice(w.size // 3), slice(w.size // 2, w.size // 2 + 2)):
            alone = self(*(each[part] for each in self._points))
            if not agree(np.r_[alone, values], np.r_[values[part], values], 1e-6):
                raise ValueError(
                    f"{name} must not depend on which other rapidities it is given, as it does "
                    "through a mean, a sum or a gradient over its argument"
                )

    def __call__(self, *w: Array) -> Array:
        return values_of(self._name, self._function, *w, by_numbers=len(w) == 1)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": self._given}  # Only that can be pickled by its name.

    def require_unchanged(self) -> None:
        require_unchanged(self._name, self(*self._points), self._values)


class _Tabulated:
    """A user's function or list over species, as the table of all its values."""

    def __init__(self, name: str, given: Any, labels: Array) -> None:
        self._labels, self._order = labels, labels.argsort()
        shape = labels.shape * (2 if name == "shift" else 1)
        points = labels[np.indices(shape)].reshape(len(shape), -1)
        if not callable(given) and np.ndim(given):
            values = _checks.real(name, given)
            if values.shape != shape:
                raise ValueError(f"{name} must have the shape {shape}, got {values.shape}")
        else:
            try:  # Floats come first, since whole numbers overflow silently.
                values = values_of(name, given, *points)
            except ValueError as error:
                if error.__cause__ is None or (labels % 1).any():
                    raise
                values = values_of(name, given, *points.astype(int))  # It may use them as indices.
        self._table = values.reshape(shape)

    def __call__(self, *w: Array) -> Array:
        return self._table[*self._order[np.searchsorted(self._labels, w, sorter=self._order)]]


class _Species:
    """Discrete rapidities, over which an integral is a sum."""

    def __init__(self, labels: Array) -> None:
        self.nodes, self.weights = labels, np.ones(labels.size)

    def __str__(self) -> str:
        return f"{self.nodes.size} species"

    def require(self, w: Array) -> None:
        if (others := w[~np.isin(w, self.nodes)]).size:
            raise ValueError(f"w must be one of the species, got {others[0]:g}")

    def rules(self, w: Array) -> "_Sums":
        return _Sums(np.tile(self.nodes, (w.size, 1)), np.ones((w.size, self.nodes.size)))


class _Sums(NamedTuple):
    """The `Rules` of discrete rapidities, whose points are the nodes themselves."""

    x: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        return values

    def matrix(self, kernel: Array) -> Array:
        return kernel


class _Interval(Panels):
    """An interval, cut into `count` even panels and into smaller ones around each of its `ends`."""

    def __init__(self, ends: Array, count: int) -> None:
        self._width = (ends[-1] - ends[0]) / count
        even = np.linspace(ends[0], ends[-1], count + 1)
        even = even[np.abs(even[:, None] - ends).min(axis=1) > self._width / 4]
        graded = self._around(ends, _TOWARDS_ENDS).clip(ends[0], ends[-1])
        super().__init__(np.union1d(even, graded), _ORDER)

    def __str__(self) -> str:
        return f"between {self.edges[0]:g} and {self.edges[-1]:g}"

    def require(self, w: Array) -> None:
        beyond = np.abs(w - w.clip(self.edges[0], self.edges[-1])) > _ROUNDING * self._width
        if beyond.any():
            raise ValueError(f"w must be {self}, got {w[beyond][0]:g}")

    def rules(self, w: Array) -> Rules:
        """Return rules whose points crowd towards each w, and that give w itself no weight."""
        rules = Rules(self, self._around(w, _TOWARDS_DIAGONAL))
        rules.weights[rules.x == w[:, None]] = 0
        return rules

    def _around(self, w: Array, distances: ArrayLike) -> Array:
        return w[:, None] + self._width * np.r_[np.negative(distances), 0, distances]


def _converged(model: _Model, ends: Array) -> GasPrediction:
    """Return the prediction on panels that are fine enough."""
    wide = _Interval(ends, _PANEL_COUNTS[0])
    coarse = GasPrediction(model, wide)
    for count in _PANEL_COUNTS[1:]:
        panels = _Interval(ends, count)
        fine = GasPrediction(model, panels)
        cumulative = fine.nu * np.cumsum(panels.weights * fine._occupied * fine._space)
        probes = panels.nodes[np.searchsorted(cumulative, _QUANTILES)]
        # Across a jump of the filling, two grids can agree by chance.
        guess = Interpolant(wide, wide.series(coarse._occupied[None]))(panels.nodes)[0]
        misfit = panels.weights @ np.abs(guess - fine._occupied)
        if misfit < _TOLERANCE * (panels.weights @ fine._occupied) and _agree(coarse, fine, probes):
            return fine
        wide, coarse = panels, fine
    raise ValueError(
        "the integrals do not converge. Fit the interval to where the filling matters, and list in "
        "it the rapidities at which the filling jumps. The shift may have at most a logarithm, and "
        f"a very large filling screens it on a scale that is too fine to resolve. {_TODA}"
    )


def _agree(coarse: GasPrediction, fine: GasPrediction, w: Array) -> bool:
    def close(a: ArrayLike, b: ArrayLike, floor: float = 0) -> bool:
        return np.allclose(a, b, rtol=_TOLERANCE, atol=floor)

    velocity = np.asarray(fine.effective_velocity(w))
    if np.ptp(velocity) <= 1e-10 * np.abs(velocity).max():  # No collisions: D is rounding noise.
        return close(coarse.nu, fine.nu)
    # So it is if the slots are full and cannot fluctuate, or if the jumps are next to nothing.
    poisson = fine._diffusion(w, dressed=True, sign=0).max()
    noise = _ROUNDING * (poisson + _ROUNDING * fine.nu * np.ptp(velocity))
    return (
        close(coarse.nu, fine.nu)
        and close(coarse.space(w), fine.space(w))
        and close(coarse.effective_velocity(w), velocity, _TOLERANCE * np.ptp(velocity))
        and close(coarse.diffusion(w), fine.diffusion(w), noise)
    )


def _require_space(w: Array, space: Array) -> None:
    if space.min() <= 0:
        raise ValueError(
            f"this filling leaves no space for the rapidity {w[space.argmin()]:g}: the dressed "
            f"1 is {space.min():.3g}. The gas is beyond infinite density. {_TODA}"
        )
