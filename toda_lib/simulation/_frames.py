"""Follows the quasiparticles of a trajectory that some other dynamics has made.

Rank is not identity: rapidities that are neighbours in rank belong to distant eigenvectors, and
cross freely once they move. So each frame is advanced by the Toda flow to the time of the next, and
there its eigenvectors are paired with those of the next frame by their overlaps (`_overlaps`).
"""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Indices
from ..kernels import _progress
from ..states._chain import FEWEST_PARTICLES, Chain
from ._carry import carry, starting_vectors
from ._lax import Bounds
from ._overlaps import Basis, paired
from ._quasiparticles import PEAK, POSITION, SITE, Tracks, clusters
from ._spectrum import CLOSE
from ._track import as_dataset, raw_tracks

_LEAST_OVERLAP = 0.9  # of a link, on average over its quasiparticles
_MOST_CHANGE = 0.1  # of the rapidities in a link or a collision, relative to their spread
_HARDEST = 30.0  # no trajectory has a stretch this far below the others, and below zero


def track_frames(
    q: ArrayLike, p: ArrayLike, times: ArrayLike, length: float | None = None
) -> xr.Dataset:
    r"""Follow every quasiparticle through positions and momenta from any dynamics.

    Each frame is advanced by the Toda flow to the time of the next, where the eigenvectors of the
    two are paired so that the sum of their squared overlaps is largest. On a Toda trajectory that
    gives what `track` gives, however far apart the frames are. The cost is linear in N. It warns
    if the frames are too far apart, or the dynamics too far from Toda's, to trust the labels.

    Parameters
    ----------
    q, p : array_like
        Positions and momenta over ``(time, site)``, in the units in which the nearest Toda chain
        has unit masses and the potential :math:`e^{-r}`. The particles keep their order along the
        chain, and their positions are not wrapped into a box.
    times : array_like
        The ascending time of each frame. They may be uneven, and start anywhere.
    length : float, optional
        With it the chain is a ring, as in `Chain.from_positions`. Without it the chain is open.

    Returns
    -------
    xarray.Dataset
        The variables of `track`, with ``w`` over ``(time, alpha)``. ``alpha`` is the rank of a
        rapidity in the first frame. ``overlap`` is the squared overlap of the link that leads to
        a frame, and 1 in the first. The velocities are those that the Toda flow would give.

    Examples
    --------
    A uniform force of 0.1 changes every rapidity at that rate.

    >>> import toda_lib as toda
    >>> path = toda.evolve(toda.Chain(r=[20], p=[3, 1], boundary="open"), [0, 10, 20])
    >>> t = path.time
    >>> toda.track_frames(path.q + 0.05 * t**2, path.p + 0.1 * t, t).w.values.round(6)
    array([[1., 3.],
           [2., 4.],
           [3., 5.]])
    """
    q, p, times = _checked_frames(q, p, times)
    length = None if length is None else _checks.finite("length", length)
    _require_unwrapped(q, length)
    N, chain = q.shape[1], Chain.from_positions(q[0], p[0], length)
    w, overlap = np.ones((2, *q.shape))
    tracks = Tracks.blank(w[0], times)._replace(q=q, p=p)
    rank, laps = np.arange(N), np.zeros(N)  # of each quasiparticle, in the latest frame
    expected = None
    with _progress.metered():
        for i, dt in enumerate(np.diff(times, append=times[-1])):
            chain = Chain.from_positions(q[i], p[i], length)
            with _progress.step("linking frames", i / times.size):
                found, ahead = _frame_and_forecast(chain, dt, expected)
            if expected is not None:
                partner, overlaps = paired(expected.basis, found.basis)
                if length is not None:
                    laps += _laps(expected, found, partner)[rank]
                overlap[i], rank = overlaps[rank], partner[rank]
            w[i], tracks.observed[:, i], tracks.r[i] = found.basis.w[rank], found.seen[:, rank], 0
            tracks.r[i, : chain.r.size], expected = chain.r, ahead
            if length is not None:
                seen = tracks.observed[:, i]
                seen[POSITION] += laps * length
                seen[SITE] += laps * N
                seen[PEAK] += N * np.round((seen[SITE] - seen[PEAK]) / N)
    _warn_of_doubtful_labels(times, tracks, w, overlap)
    result = as_dataset(chain, times, tracks).assign(
        w=(("time", "alpha"), w, {"long_name": "rapidity w"}),
        overlap=(("time", "alpha"), overlap, {"long_name": "squared overlap of the link"}),
    )
    ring = {} if length is None else {"length": length}
    return result.assign_attrs(method="frames", **ring)


class _Frame(NamedTuple):
    """The eigenvectors of one configuration, and their observations over (row, rank)."""

    basis: Basis
    seen: Array


def _frame_and_forecast(chain: Chain, dt: float, expected: _Frame | None) -> tuple[_Frame, _Frame]:
    """The chain as it is, and as the Toda flow would have it after `dt`.

    Any basis of a degenerate eigenspace will do, so the one nearest to the `expected` is taken.
    """
    wide, vectors = np.empty(0, np.intp), np.empty((2, 0, chain.N))

    def carrier(tracks: Tracks, which: Indices, chain: Chain, times: Array, bounds: Bounds) -> None:
        nonlocal wide, vectors
        request = f"linking {which.size:,} eigenvectors that fit no window, with N = {chain.N:,},"
        _checks.fits_in_memory(request, 150 * which.size * chain.N)
        psi = np.array(list(starting_vectors(chain, tracks.w, which)))
        for members in clusters(tracks.w[which], CLOSE * np.abs(tracks.w).max()):
            if expected is not None and members.size > 1:
                left, cosines, right = np.linalg.svd(
                    expected.basis.psi[which[members]] @ psi[members].T
                )
                if cosines.min() > 0.5:  # so these ranks did belong to the same space
                    psi[members] = left @ right @ psi[members]
        both = np.stack([psi, psi])
        carry(tracks, which, chain, times, bounds, both[1])
        wide, vectors = np.append(wide, which), np.concatenate((vectors, both), axis=1)

    tracks = raw_tracks(chain, np.array([0, dt]), "fast", None, shapes=True, carrier=carrier)
    now, ahead = (
        _Frame(Basis.of(tracks, i, chain.boundary == "closed", wide, psi), tracks.observed[:, i])
        for i, psi in enumerate(vectors)
    )
    return now, ahead


def _laps(expected: _Frame, found: _Frame, partner: Indices) -> Array:
    """The laps of the ring by which each partner must be moved, to go on where it was expected.

    Both are measured with the ring cut in one place. Only a vector that reaches the cut gets a
    fraction of a lap, as it does in `track`.
    """
    peak = expected.basis.peak
    step = found.basis.mean_offsets(peak[np.argsort(partner)])[partner]
    step -= expected.basis.mean_offsets(peak)
    return (expected.seen[SITE] + step - found.seen[SITE, partner]) / peak.size


def _warn_of_doubtful_labels(times: Array, tracks: Tracks, w: Array, overlap: Array) -> None:
    """Judge the mean overlap of each link, and how long the rapidities last.

    Overlaps cannot judge alone. They are near 1 for any dynamics if the frames are close, and for
    any frames if each eigenvector sits on one particle. Only the differences between neighbouring
    quasiparticles count, since a smooth force changes rapidities and confuses nothing.
    """
    changes = np.zeros(times.size)
    for i in range(times.size - 1):
        along_the_chain = np.argsort(tracks.observed[SITE, i] % w.shape[1])
        spread = w[i].std() + CLOSE * np.abs(w[i]).max() + 1e-100
        collision = max(1, np.median(tracks.r[i])) / spread
        later = max(i + 1, np.searchsorted(times, times[i] + collision) - 1)
        changes[i] = np.diff((w[later] - w[i])[along_the_chain]).std() / (2**0.5 * spread)
    means = overlap.mean(axis=1)
    if means.min() < _LEAST_OVERLAP - 1 / w.shape[1]:  # which forgives one avoided crossing
        fault = f"the mean overlap is only {means.min():.2f} at t = {times[means.argmin()]:g}"
    elif changes.max() > _MOST_CHANGE:
        fault = (
            f"after t = {times[changes.argmax()]:g} the rapidities change by {changes.max():.0%} "
            "of their spread within one link or one collision"
        )
    else:
        return
    warnings.warn(
        f"the labels of the quasiparticles are doubtful: {fault}. Either the frames are too far "
        "apart, or the dynamics is too far from Toda's. If closer frames do not help, check that "
        "q, p and the times are in the units of the nearest Toda chain, and a ring has its length",
        RuntimeWarning,
        stacklevel=3,
    )


def _checked_frames(q: ArrayLike, p: ArrayLike, times: ArrayLike) -> tuple[Array, Array, Array]:
    """Copies of the arguments, as floats over (time, site) and over time."""
    times = _checks.vector("times", times)
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        i = back[0] + 1
        raise ValueError(f"times must be ascending, but times[{i}] = {times[i]:g} is out of order")
    q, p = _over_time_and_site("q", q, times), _over_time_and_site("p", p, times)
    if q.shape != p.shape:
        raise ValueError(f"q and p must have the same shape, got {q.shape} and {p.shape}")
    _checks.fits_in_memory(f"tracking frames of shape {q.shape}", 150 * q.size + 6000 * q.shape[1])

    def misfit(q: Array, p: Array) -> float:
        return float(np.abs(np.diff(q, axis=0) - np.diff(times)[:, None] * p[1:]).mean())

    if q.shape[0] == q.shape[1] and misfit(q.T, p.T) < misfit(q, p) / 2:
        raise ValueError("q and p are transposed: q changes at the rate p along their second axis")
    return q, p, times


def _over_time_and_site(name: str, value: ArrayLike, times: Array) -> Array:
    if isinstance(value, xr.DataArray) and "time" in value.dims:
        value = value.transpose("time", ...)
    array = _checks.real(name, value)  # a copy, which the result may keep
    if array.ndim != 2 or len(array) != times.size or not times.size:
        is_turned = array.ndim == 2 and array.shape[1] == times.size > 0
        raise ValueError(
            f"{name} must be over (time, site), with a row for each of the {times.size} times, got "
            f"shape {array.shape}" + (f". It is transposed: pass {name}.T" if is_turned else "")
        )
    if array.shape[1] < FEWEST_PARTICLES["open"]:
        raise ValueError(f"{name} must hold at least two particles, got shape {array.shape}")
    return np.ascontiguousarray(array)


def _require_unwrapped(q: Array, length: float | None) -> None:
    """Refuse positions that jump back along the chain, as those that were folded into a box do."""
    r = np.diff(q, axis=1)
    lowest = np.minimum(np.median(r, axis=1), 0) - _HARDEST
    is_jump = r < lowest[:, None]
    if length and np.ptp(q) <= abs(length):
        is_jump |= r / length < -0.5
    if is_jump.any():
        i, j = np.argwhere(is_jump)[0]
        raise ValueError(
            f"q seems to be wrapped into a box: q[{i}, {j + 1}] - q[{i}, {j}] is {r[i, j]:.4g}. "
            "Give positions that keep counting across the seam, as np.unwrap(q, period=length, "
            "axis=...) makes them along the sites and then along the times"
        )
    if length is not None and ((last := q[:, 0] + length - q[:, -1]) < lowest).any():
        raise ValueError(
            f"length = {length:g} does not close this ring: the stretch from the last particle to "
            f"the first, q[0] + length - q[-1], would be {last.min():.4g}"
        )
