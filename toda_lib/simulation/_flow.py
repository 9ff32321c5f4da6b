r"""The Toda flow as a sequence of QR steps, which conserve every rapidity to rounding error.

Write W = 2L, with diagonal p and squared off-diagonal b = exp(-r). A QR step with complex shift
mu takes W - mu = QR to RQ + mu. It is exactly the time-one map of the member of the Toda
hierarchy in which a free particle of momentum w moves by -log|w - mu|². Sweeping the chain
backwards gives the opposite sign. These maps commute, so with shifts at the zeros and poles of a
Padé approximant of exp(wt) they add up to the displacement wt of the Toda flow itself.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._checks import Array, Indices
from ..kernels import _progress
from ..kernels._jit import kernel, subroutine
from ..kernels._simd import aligned_zeros, full, load, reciprocal, store
from ..states._chain import Chain, require_chain
from ._lax import Bounds, spectral_bounds

_TOLERANCE = 1e-10  # the relative error of the bare velocity at the edge of the spectrum
_LANES = 32  # enough independent recurrences to hide the latency of a division
_WARM_UP = 18  # sites after which a sweep has forgotten how it started, for all our shifts
_LARGEST_PHASE = 1e8  # time by half-width, at which that error adds up to a hundredth

# exp(-r) underflows in a dilute chain. A bond too weak to matter is stored with its stretch
# shortened by a multiple of _FOLD, so that 50 < stored r < 310 until it closes again.
_FOLD, _LONGEST = 140.0, 280.0
_WEAKEST, _STRONGEST_FOLDED = math.exp(-_LONGEST), math.exp(-110.0)


@_progress.metered()
def evolve(chain: Chain, times: ArrayLike) -> xr.Dataset:
    """Solve the equations of motion of the particles alone, at a cost linear in N.

    These are Eq. (2) of Chahal et al. The rapidities are conserved to rounding error, and there is
    no step size to choose.

    The `chain` is the configuration at time zero. `times` is one time or several, ascending and not
    negative. Times that are too many for the memory, or too late for any digit to be right, are
    refused.

    The result has ``q`` and ``p`` over ``(time, site)`` and ``r`` over ``(time, bond)``. A ring has
    its ``length`` as an attribute. To go on from ``times[i]``, use
    ``Chain.from_positions(result.q[i], result.p[i], result.attrs.get("length"))``.

    Warnings
    --------
    ``p`` is over ``site`` and ``r`` over ``bond``, so xarray broadcasts an expression in both, such
    as ``path.p**2 / 2 + np.exp(-path.r)``, to N × N entries. Take densities from `charge` and
    `current`: the energy is ``charge(path, 2)``, and ``charge(path, 0)`` is ``r`` over ``site``.

    Examples
    --------
    Two particles exchange their momenta.

    >>> import toda_lib as toda
    >>> path = toda.evolve(toda.Chain(r=[20], p=[3, 1], boundary="open"), [0, 20])
    >>> path.p.sel(time=20).values.round(6)
    array([1., 3.])
    >>> toda.charge(path, 2).sum("site").values.round(6)
    array([5., 5.])
    """
    times = checked_times(chain, times, 24)
    return as_path(chain, times, *raw_particles(chain, times))


def checked_times(chain: Chain, times: Any, bytes_each: int) -> Array:
    """Return `times` as an array, if `bytes_each` for each particle and time fit in memory."""
    require_chain(chain)
    count = len(times) if isinstance(times, list | tuple | range) else np.size(times)
    request = f"following N = {chain.N:,} particles at {count:,} times"
    _checks.fits_in_memory(request, chain.N * (bytes_each * count + 800))
    times = _checks.vector("times", [times] if np.isscalar(_checks.plain(times)) else times)
    if times.size == 0:
        raise ValueError("times must not be empty")
    if times.min() < 0:
        raise ValueError(
            f"times must not be negative, got {times.min():g}. To go backwards, reverse the "
            "momenta, as in Chain(chain.r, -chain.p, chain.boundary), and go forwards"
        )
    if (times[1:] < times[:-1]).any():
        raise ValueError("times must be sorted in ascending order")
    return times


def as_path(chain: Chain, times: Array, q: Array, p: Array, r: Array) -> xr.Dataset:
    """Label the particles."""
    attrs: dict[str, Any] = {"N": chain.N, "boundary": chain.boundary}
    if chain.boundary == "closed":
        attrs["length"] = float(chain.r.sum())
    variables = {
        "q": (("time", "site"), q, {"long_name": "position q"}),
        "p": (("time", "site"), p, {"long_name": "momentum p"}),
        "r": (("time", "bond"), r[:, : chain.r.size], {"long_name": "stretch r"}),
        "time": ("time", times, {"long_name": "time t"}),
        "site": ("site", np.arange(chain.N), {"long_name": "particle j"}),
    }
    return xr.Dataset(variables, attrs=attrs)


class Recording(NamedTuple):
    """Room for p and r over (time, site), which a flow fills in as it passes these `times`."""

    times: Array  # ascending and positive
    p: Array
    r: Array

    @classmethod
    def blank(cls, times: Array, N: int) -> "Recording":
        return cls(times, *np.empty((2, times.size, N)))


def raw_particles(chain: Chain, times: Array, recording: Recording | None = None) -> Array:
    """q, p and r, each over (time, site)."""
    bounds = reachable_bounds(chain, times[-1])
    flow = Integrator(
        chain, bounds, lambda t: _progress.report("evolving", t / times[-1]), recording
    )
    q, p, r = result = np.empty((3, times.size, chain.N))
    for i, time in enumerate(times.tolist()):
        flow.advance(time)
        q[i], r[i] = flow.coordinates()
        p[i] = flow.p
    return result


def flow_seconds(N: int, phase: float) -> float:
    """Roughly the time on one core to evolve until t times the spectrum's half-width is `phase`."""
    return 6e-10 * (N + _LANES * _WARM_UP) * phase


def reachable_bounds(chain: Chain, time: float) -> Bounds:
    """The chain's spectral bounds, unless no digit would be right at `time`, or it never comes."""
    bounds = spectral_bounds(chain)
    phase = time * bounds.half_width
    if phase > _LARGEST_PHASE:
        raise ValueError(
            f"times reach {time:g}, but this chain can be followed accurately only up to "
            f"{_LARGEST_PHASE / bounds.half_width:.2g}: its rapidities span "
            f"{2 * bounds.half_width:.2g}, with momenta up to {np.abs(chain.p).max():.2g} and "
            f"stretches down to {chain.r.min():.3g}"
        )
    request = f"times reach {time:g}, which for N = {chain.N:,}"
    _checks.ends_in_time(request, flow_seconds(chain.N, phase))
    return bounds


class Integrator:
    """A chain that can be advanced in time, given bounds on its rapidities.

    `p` and `b` hold the momenta and the forces exp(-r). The last force of an open chain is zero.
    `report` is told the time now and then, for a progress bar.
    """

    def __init__(
        self,
        chain: Chain,
        bounds: Bounds,
        report: Callable[[float], None] = lambda time: None,
        recording: Recording | None = None,
    ) -> None:
        self.N, self.closed, self.time = chain.N, chain.boundary == "closed", 0.0
        self.length = float(chain.r.sum()) if self.closed else 0.0
        self.middle = (bounds.highest + bounds.lowest) / 2
        self.half_width = max(bounds.half_width, 1e-12 * abs(self.middle), 1e-12)
        self._bonds = bonds = chain.r.size
        self.p, self.b, self._folds = self._rows = np.zeros((3, self.N))
        self.p[:] = chain.p
        if chain.r.max() > _LONGEST:
            self._folds[:bonds] = np.maximum(0, np.ceil((chain.r - _LONGEST) / _FOLD))
        self.b[:bonds] = np.exp(_FOLD * self._folds[:bonds] - chain.r)
        self._mean_q, self._mean_p = chain.q.sum() / self.N, chain.p.sum() / self.N
        self._report, self._recording = report, recording

    def advance(self, time: float) -> None:
        """Go forward to `time`, and fill in the recording on the way."""
        if self._recording is not None:
            times, p, r = self._recording
            for i in range(*np.searchsorted(times, [self.time, time], side="right")):
                self.sweep_to(times[i])
                p[i], r[i] = self.p, self.coordinates()[1]
        self.sweep_to(time)

    def sweep_to(self, time: float, before: Callable[[complex, int], None] | None = None) -> None:
        """Go straight to `time`. `before(shift, direction)` is called ahead of each sweep."""
        start, dt, self.time = self.time, time - self.time, time
        phase = dt * self.half_width
        if phase < 1e-30:
            return
        # Take the order that needs the fewest sweeps.
        order = min(_REACH, key=lambda k: k * math.ceil(phase / _REACH[k]))
        steps = math.ceil(phase / _REACH[order])
        directions, zeros = _zeros_and_poles(order)
        shifts = self.middle - zeros * (steps / dt)
        batch = 1 if before else 1 + 2_000_000 // (self.N + 1000)
        for done in range(0, steps, batch):
            self._report(start + dt * done / steps)
            if before is None:
                _qr_steps(shifts, directions, min(batch, steps - done), self._rows, _grid(self.N))
                continue
            for i in range(order):
                before(shifts[i], directions[i])
                _qr_steps(shifts[i : i + 1], directions[i : i + 1], 1, self._rows, _grid(self.N))

    def coordinates(self) -> tuple[Array, Array]:
        """The positions and the N stretches, of which an open chain's last is given as zero."""
        r, q = np.zeros(self.N), np.empty(self.N)
        np.log(self.b[: self._bonds], out=r[: self._bonds])
        _unfold(r, self._folds, self._mean_q + self._mean_p * self.time, q)
        return q, r


def _pade_reach(order: int) -> float:
    """The largest |z| at which the approximant (order, order) of exp is exp(z (1 ± _TOLERANCE))."""
    error = math.factorial(order) ** 2 / (math.factorial(2 * order) * math.factorial(2 * order + 1))
    return (_TOLERANCE / error) ** (1 / (2 * order))


_REACH = {order: _pade_reach(order) for order in range(2, 18, 2)}


@cache
def _zeros_and_poles(order: int) -> tuple[Indices, NDArray[np.complex128]]:
    """The direction of each sweep of a step, and its zero or pole: one of each conjugate pair."""
    series = [math.comb(order, n) / math.perm(2 * order, n) * order**n for n in range(order + 1)]
    zeros = order * np.roots(series[::-1])
    directions = np.tile([1, -1], order // 2)
    return directions, directions * np.repeat(zeros[zeros.imag > 0], 2)


@kernel
def _unfold(r: Array, folds: Array, mean_q: float, q: Array) -> None:
    """Turn log(b), given in `r`, into stretches, and add them up about the centre of mass."""
    position, total = 0.0, 0.0
    for j in range(r.size):
        r[j] = _FOLD * folds[j] - r[j]
        q[j] = position
        total += position
        position += r[j]
    for j in range(r.size):
        q[j] += mean_q - total / r.size


class _Copies(NamedTuple):
    """How to refresh the copies that a sweep reads, as pairs of a copy's cell and its original."""

    rows: Indices  # the first cells of whole rows, which are right in most of their lanes
    cells: Indices  # those that are then still wrong


class _Grid(NamedTuple):
    """The ring, cut into _LANES arcs that lie side by side as the columns of a grid.

    Each column continues past both ends of its arc, with copies of cells that others own.
    """

    owner: Indices  # the cell of each site
    size: int
    forward: _Copies
    backward: _Copies


@lru_cache(maxsize=4)
def _grid(N: int) -> _Grid:
    rows, j = -(-N // _LANES), np.arange(N)
    owner = (j % rows + _WARM_UP) * _LANES + j // rows
    cell = np.arange((rows + 2 * _WARM_UP) * _LANES)
    row, lane = cell // _LANES - _WARM_UP, cell % _LANES
    original = owner[(lane * rows + row) % N]
    is_outside = (row < 0) | (row >= rows)
    like_the_middle = np.repeat((original - cell)[lane == _LANES // 2], _LANES)
    by_rows = cell + is_outside * like_the_middle

    def copies(is_read: NDArray[np.bool_]) -> _Copies:
        whole_rows = np.column_stack((cell, by_rows))[is_read & is_outside & (lane == 0)]
        cells = np.column_stack((cell, original))[is_read & (by_rows != original)]
        return _Copies(whole_rows.astype(np.uintp), cells.astype(np.uintp))

    return _Grid(owner, cell.size, copies(row < rows + 2), copies(row >= -2))


@subroutine
def _sweep(p: Array, b: Array, shift: complex, direction: int) -> None:
    """One QR step down every column, in the root-free form of Pal, Walker and Kahan."""
    step = direction * _LANES
    first = 0 if direction > 0 else p.size - _LANES
    ahead = 0 if direction > 0 else -_LANES  # where a site's bond to the next one is stored
    impulse, sin2, sec2 = full(0.0, _LANES), full(0.0, _LANES), full(1.0, _LANES)
    for row in range(1, p.size // _LANES - _WARM_UP + 1):
        cell = first + row * step
        momentum, force = load(p, cell, _LANES), load(b, cell + ahead, _LANES)
        gamma = momentum - shift.real + impulse
        pivot2 = (gamma * gamma + shift.imag**2) * sec2
        norm2 = pivot2 + force
        store(b, cell + ahead - step, sin2 * norm2)
        inverse = reciprocal(pivot2 * norm2)
        sin2, sec2 = force * pivot2 * inverse, norm2 * norm2 * inverse
        passed_on = sin2 * (shift.real - load(p, cell + step, _LANES) - gamma)
        store(p, cell, momentum + (impulse - passed_on))
        impulse = passed_on


@kernel
def _qr_steps(
    shifts: NDArray[np.complex128], directions: Indices, repeats: int, chain: Array, grid: _Grid
) -> None:
    """Repeat a sequence of sweeps on a `chain`, whose rows are p, b and the folds of b."""
    p, b, folds = chain[0], chain[1], chain[2]
    owner, size, forward, backward = grid
    grid_p, grid_b = aligned_zeros(size), aligned_zeros(size)
    for j in range(p.size):
        grid_p[owner[j]], grid_b[owner[j]] = p[j], b[j]
    for _ in range(repeats):
        for i in range(shifts.size):
            rows, cells = forward if directions[i] > 0 else backward
            for k in range(len(rows)):
                store(grid_p, rows[k, 0], load(grid_p, rows[k, 1], _LANES))
                store(grid_b, rows[k, 0], load(grid_b, rows[k, 1], _LANES))
            for k in range(len(cells)):
                copy, original = cells[k, 0], cells[k, 1]
                grid_p[copy], grid_b[copy] = grid_p[original], grid_b[original]
            _sweep(grid_p, grid_b, shifts[i], directions[i])
        _refold(grid_b, folds, owner)
    for j in range(p.size):
        p[j], b[j] = grid_p[owner[j]], grid_b[owner[j]]


@subroutine
def _refold(b: Array, folds: Array, owner: Indices) -> None:
    """Fold the forces of the grid that are about to underflow, and unfold those that return."""
    candidates = 0  # Most chains have none, and this count runs on vectors.
    for j in range(folds.size):
        candidates += folds[j] > 0
    for cell in range(b.size):
        candidates += (b[cell] > 0) & (b[cell] < _WEAKEST)
    for j in range(folds.size if candidates else 0):
        if 0.0 < b[owner[j]] < _WEAKEST:
            b[owner[j]] *= math.exp(_FOLD)
            folds[j] += 1
        elif folds[j] > 0 and b[owner[j]] > _STRONGEST_FOLDED:
            b[owner[j]] *= math.exp(-_FOLD)
            folds[j] -= 1
