r"""The Euler equation for a domain wall: one dressing for each position of a cut.

The fluid cell on a ray has the left filling above a cut :math:`w^*`, and the right one below. The
jump gives the dressed functions a term :math:`d\log|d|` at the distance :math:`d` from it. So the
even grid of a homogeneous state gives way to Gauss panels that shrink towards the cut.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array, Values, elementwise
from ..kernels import _progress
from ..kernels._machine import one_blas_thread
from ..states._homogeneous import require_state
from ..states._inhomogeneous import DomainWall, require_our_sampler
from ._diffusion import converged
from ._fields import Fields
from ._grid import batched, invert
from ._panels import Panels, interpolate
from ._tba import Filling, NotConverged

_NEGLIGIBLE = 1e-14  # The share of the DOS at one node.
_WIDEST = 64  # A first panel, in spacings of a state's own grid. It cannot overlook a well.
_TOLERANCE = 1e-5  # For the last terms of a series in w. Integrals are far better than this.
_GRADING = 6.0  # The ratio of the widths of successive panels, towards the cut.
_FINEST = 3e-2  # The panel next to the cut, relative to the scale on which the filling varies.
_DEPTH = 32.0  # A cell keeps the rapidities whose filling is within exp(-_DEPTH) of the peak.
_EMPTY = -200.0  # The logarithm of a total filling that dresses nothing, and does not underflow.
_BATCH = 1024  # Rapidities evaluated at once. It bounds the memory.
_CUT_TOLERANCE = 1e-6  # For the last terms of the series that interpolate between cuts.
_LEAST_LOG = -700.0  # Of a factor that must not underflow.


class _Profiles(NamedTuple):
    """The values per particle, in the cells with some cuts."""

    ray: Array
    stretch: Array
    momentum: Array
    energy: Array


class Fan:
    r"""The solution of the Euler equation for a `DomainWall`, as `predict` returns it.

    It depends on the site :math:`j` and the time only through the ray
    :math:`\xi = (j - N/2)/t`. On each ray the rapidities above a `cut` have come from the left,
    and those below it from the right.

    A number gives a float, an array gives an array of its shape, and a `xarray.DataArray` keeps
    its coordinates. `w` and `ray` broadcast against each other.

    This is Eq. (29) of arXiv:2606.15131 for the chain, as C. Mendl and H. Spohn have solved it in
    arXiv:2011.11008. The attribute `state` is the wall.

    Examples
    --------
    >>> import toda_lib as toda
    >>> fan = toda.predict(toda.DomainWall(toda.Thermal(0.5, 1), toda.Thermal(2, 1)))
    >>> fan.stretch([-2.0, 0.0, 2.0]).round(3)
    array([ 1.964,  0.524, -0.423])
    """

    @one_blas_thread()
    def __init__(self, state: DomainWall) -> None:
        require_our_sampler(state, DomainWall)
        self.state = state
        left, right = (converged(require_state(side)).fields for side in (state.left, state.right))
        self._origin = left.mean_momentum
        try:
            self._halves = _Halves(left, right)
            self._unit = min(each.potential.widths.min() for each in self._halves.fillings)
            edges = self._halves.panels.edges
            self._table = interpolate(self._summaries, edges, _CUT_TOLERANCE, _CUT_TOLERANCE)
        except (NotConverged, np.linalg.LinAlgError) as error:
            raise ValueError(f"the solver does not converge for {state}: {error}") from None
        self._ends = edges[[0, -1]]  # Beyond these cuts one state is left alone.

    def __repr__(self) -> str:
        return f"Fan({self.state!r})"

    def stretch(self, ray: ArrayLike) -> Values:
        r"""The mean stretch :math:`\nu`, of either sign."""
        return elementwise(lambda ray: self._on(ray).stretch, ray=ray)

    def momentum(self, ray: ArrayLike) -> Values:
        r"""The mean momentum :math:`\mathsf{q} = \int\rho\,w\,dw`."""
        return elementwise(lambda ray: self._on(ray).momentum, ray=ray)

    def energy(self, ray: ArrayLike) -> Values:
        r"""The energy per particle, :math:`\langle p^2/2 + e^{-r}\rangle = \int\rho\,w^2dw/2`."""
        return elementwise(lambda ray: self._on(ray).energy, ray=ray)

    def position(self, ray: ArrayLike) -> Values:
        r"""Where the ray is in space, :math:`x/t = \xi\nu + \mathsf{q}`, with the wall at 0."""

        def position(ray: Array) -> Array:
            profiles = self._on(ray)
            # In a vacuum the stretch can overflow, but only on the ray 0.
            return ray * np.where(ray == 0, 0, profiles.stretch) + profiles.momentum

        return elementwise(position, ray=ray)

    def cut(self, ray: ArrayLike) -> Values:
        r"""The rapidity :math:`w^*` that travels along the ray: :math:`\tilde v(w^*) = \xi`."""
        return elementwise(self._cut, ray=ray)

    def filling(self, w: ArrayLike, ray: ArrayLike) -> Values:
        r"""The filling :math:`\vartheta`: the left state's above the `cut`, the right's below."""
        return elementwise(lambda w, ray: np.exp(self._log_filling(w, ray)), w=w, ray=ray)

    def dos(self, w: ArrayLike, ray: ArrayLike) -> Values:
        r"""The density of states :math:`\rho = \vartheta\sigma`, which integrates to 1 over w."""

        def dos(w: Array, ray: Array) -> Array:
            scaled_sigma, _, log_mass = self._dressed(w, ray)
            return np.exp(self._log_filling(w, ray) - log_mass) * scaled_sigma

        return elementwise(dos, w=w, ray=ray)

    def eigenvector_velocity(self, w: ArrayLike, ray: ArrayLike) -> Values:
        r"""The mean velocity :math:`\tilde v` of an eigenvector, in sites per unit time."""

        def velocity(w: Array, ray: Array) -> Array:
            _, scaled_velocity, log_mass = self._dressed(w, ray)
            return np.exp(log_mass) * scaled_velocity

        return elementwise(velocity, w=w, ray=ray)

    def _summaries(self, cuts: Array) -> Array:
        """Return a column of dimensionless numbers for each cut, which vary gently with it."""
        columns = []
        for cut in cuts:
            cell = _Cell(self._halves, cut)
            ray, drift = cell.scaled_ray / self._unit, (cell.momentum - self._origin) / self._unit
            columns.append([cell.log_mass, ray, cell.scaled_stretch, drift, np.log(cell.variance)])
        return np.transpose(columns)

    def _at(self, cuts: Array) -> _Profiles:
        """Interpolate the `_summaries` to any `cuts` between the ends, and undo their scaling."""
        log_mass, ray, stretch, drift, log_variance = batched(self._table, cuts, _BATCH)
        ray = self._unit * ray * np.exp(np.maximum(log_mass, _LEAST_LOG))
        with np.errstate(over="ignore"):
            stretch = stretch * np.exp(-log_mass)
        momentum = self._origin + self._unit * drift
        return _Profiles(ray, stretch, momentum, (momentum**2 + np.exp(log_variance)) / 2)

    def _on(self, rays: Array) -> _Profiles:
        return self._at(self._inner_cut(rays))

    def _inner_cut(self, rays: Array) -> Array:
        """Return the cut of each ray, or the nearer end if it lies beyond."""
        distinct, index = np.unique(rays, return_inverse=True)
        return invert(lambda cuts: self._at(cuts).ray, distinct, *self._ends)[index]

    @one_blas_thread()
    def _cut(self, rays: Array) -> Array:
        rays, index = np.unique(rays, return_inverse=True)
        cuts = self._inner_cut(rays)
        for side, end, last in zip((-1, 1), self._ends, self._at(self._ends).ray, strict=True):
            if (beyond := side * (rays - last) > 0).any():
                cuts[beyond] = self._outer_cut(rays[beyond], end)
        return cuts[index]

    def _outer_cut(self, rays: Array, end: float) -> Array:
        """Return the cuts beyond one `end`, where moving them no longer changes the cell."""
        cell = _Cell(self._halves, end)

        def rapidity(u: Array) -> Array:
            return end + self._unit * np.sinh(u)

        def velocity(u: Array) -> Array:
            return np.exp(cell.log_mass) * cell.scaled_sigma_and_velocity(rapidity(u))[1]

        return rapidity(invert(velocity, rays, -500, 500))

    @one_blas_thread()
    def _log_filling(self, w: Array, rays: Array) -> Array:
        distinct, index = np.unique(w, return_inverse=True)
        left, right = batched(self._halves.exact_logs, distinct, _BATCH)[:, index]
        return np.where(w > self._cut(rays), left, right)

    @one_blas_thread()
    @_progress.metered()
    def _dressed(self, w: Array, rays: Array) -> Array:
        """Return the scaled sigma and velocity and the `log_mass`, from a cell for each cut."""
        cuts = self._inner_cut(rays)
        order = cuts.argsort()
        distinct, starts = np.unique(cuts[order], return_index=True)
        result = np.empty((3, w.size))
        for done, points in enumerate(np.split(order, starts)[1:]):
            _progress.report("fan", done / distinct.size)
            cell = _Cell(self._halves, distinct[done])
            result[:2, points] = cell.scaled_sigma_and_velocity(w[points])
            result[2, points] = cell.log_mass
        return result


class _Halves:
    """The fillings of the two states, on panels that resolve both."""

    def __init__(self, left: Fields, right: Fields) -> None:
        self._fields = left, right
        self.fillings = [cast(Filling, each.filling) for each in self._fields]  # From the TBA.
        self._smooth = interpolate(self._functions, self._first_edges(), _TOLERANCE, 1e-13)
        self.panels = self._smooth.panels

    def _first_edges(self) -> Array:
        """Halve the range of occupied rapidities until no panel is too wide for either state."""
        occupied, widest = np.hstack([_occupied(fields) for fields in self._fields])
        edges = np.array([occupied.min(), occupied.max()])
        while True:
            panel = np.searchsorted(edges[1:-1], occupied)
            wide = np.unique(panel[np.diff(edges)[panel] > widest])
            if wide.size == 0:
                return edges
            edges = np.insert(edges, wide + 1, (edges[wide] + edges[wide + 1]) / 2)

    def _functions(self, w: Array) -> Array:
        r"""Return what the panels must resolve: :math:`\log\vartheta` and the shape of the DOS."""
        logs = self.exact_logs(w)
        shapes = []
        for fields, log in zip(self._fields, logs, strict=True):
            sigma = fields.sigma(fields.grid.position(w))
            shapes.append(np.exp(log) * sigma * fields.grid.spacing / fields.dos_mass.max())
        return np.vstack([logs, shapes])

    def exact_logs(self, w: Array) -> Array:
        r"""Return :math:`\log\vartheta` of the left and of the right state, at any rapidities."""
        return np.array([each.log(each.grid.position(w)) for each in self.fillings])

    def logs(self, w: Array) -> Array:
        """Return the same much faster, but only within the panels."""
        return self._smooth(w)[:2]

    def graded(self, cut: float) -> Panels:
        """Return the panels, divided further so that they shrink towards the `cut`."""
        edges = self.panels.edges
        panel = np.searchsorted(edges[1:-1], cut)
        ends = edges[panel : panel + 2]
        logs = self.logs(ends)
        # Far in a tail the filling is steep, and at high pressure it screens over 1 / filling.
        e_folds = np.ptp(logs[logs.max(axis=1).argmax()])
        scale = 1 / (max(1, e_folds / 100) / np.ptp(ends) + math.exp(logs.max()))
        levels = math.ceil(math.log(np.ptp(edges) / (_FINEST * scale), _GRADING))
        steps = _FINEST * scale * _GRADING ** np.arange(levels)
        added = cut + np.r_[-steps, 0, steps]
        return Panels(np.union1d(edges, added[(edges[0] < added) & (added < edges[-1])]))


def _occupied(fields: Fields) -> Array:
    """Return the rapidities of a state's grid that matter, and the widest first panel for each."""
    grid = fields.grid
    w = grid.rapidity(grid.nodes[fields.dos_mass > _NEGLIGIBLE])
    return np.array([w, np.full(w.size, _WIDEST * grid.spacing)])


class _Cell:
    r"""The dressing of the filling with a given `cut`, by the bordered system of `Fields`.

    Between halves that recede, the total filling :math:`m = \int\vartheta` can underflow, and
    :math:`\sigma` and :math:`\nu` grow like :math:`1/m`. A name that begins with ``scaled`` has
    been multiplied or divided by :math:`m`, so that it stays of order one.
    """

    def __init__(self, halves: _Halves, cut: float) -> None:
        self._panels = panels = halves.graded(cut)
        self._cut = cut
        left, right = halves.logs(panels.nodes)
        log_filling = np.where(panels.nodes > cut, left, right)
        peak = log_filling.max()
        self._kept = log_filling > peak - _DEPTH
        w, weights = panels.nodes[self._kept], panels.weights[self._kept]
        shape = np.exp(log_filling[self._kept] - peak)
        self.log_mass = float(peak + math.log(weights @ shape))
        scaled_filling = shape / (weights @ shape)
        self._filling = scaled_filling * math.exp(max(self.log_mass, _EMPTY))

        matrix = np.empty((w.size + 1, w.size + 1))
        np.multiply(self._shift(w), -self._filling, out=matrix[:-1, :-1])
        matrix[np.diag_indices(w.size)] += 1
        matrix[:-1, -1] = 1
        matrix[-1] = np.r_[weights * scaled_filling, 0]
        solution = np.linalg.solve(matrix, np.vstack([self._bare(w), [1, 0]]))
        self._dressed, self._c = solution[:-1], solution[-1]

        scaled_sigma, flux = self._dressed.T
        dos = weights * scaled_filling * scaled_sigma
        self.scaled_stretch, self.momentum = -self._c[0], cut + self._c[1]
        self.variance = float(dos @ (w - self.momentum) ** 2)
        self.scaled_ray = float(self.scaled_sigma_and_velocity(np.array([cut]))[1][0])

        # This is the Euler equation. Any positive filling obeys it, so a failure is numerical.
        lead = (flux - self.scaled_ray * scaled_sigma) * np.sign(w - cut)
        if not (scaled_sigma.min() > 0 and lead.min() > -1e-9 * np.abs(flux).max()):
            raise NotConverged(f"the velocity does not rise with w on the ray of the cut {cut:g}")

    def _shift(self, w: Array) -> Array:
        return self._panels.shift(w).compress(self._kept, axis=1)

    def _bare(self, w: Array) -> Array:
        return np.outer(w - self._cut, [0, 1])

    def scaled_sigma_and_velocity(self, w: Array) -> tuple[Array, Array]:
        r"""Return :math:`m\sigma` and :math:`\tilde v/m`, at any rapidities."""
        densities = self._filling[:, None] * self._dressed
        shifts = batched(lambda w: (self._shift(w) @ densities).T, w, _BATCH)
        scaled_sigma, flux = (self._bare(w) - self._c).T + shifts
        return scaled_sigma, flux / scaled_sigma
