"""Follows every quasiparticle of a chain, at a cost linear in N.

Only the particles are evolved (`_flow`). The rapidities are found once (`_spectrum`), and at each
time each eigenvector is computed afresh in a window about the place where it is expected
(`_windows`). The rare eigenvector that no window holds is carried through the flow (`_carry`).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Indices
from ..kernels import _progress
from ..kernels._jit import kernel
from ..states._chain import Chain
from ._carry import carry
from ._flow import Integrator, Recording, as_path, checked_times, raw_particles, reachable_bounds
from ._lax import Bounds, localisation_length
from ._quasiparticles import SITE, SITE_VELOCITY, TRACKED, Tracks, require_trackable, rk4_tracks
from ._spectrum import CLOSE, Spectrum, find_spectrum, margin_for
from ._windows import RAPIDITY, RESIDUAL2, Snapshot, Window, blank_observations

# At most this much of an observed vector's weight belongs to other eigenvectors: by the theorem
# of Davis and Kahan that weight is below (residual / gap)².
_IMPURITY = 1e-7
_ROUNDING = 1e-15  # relative to the spectrum: a residual cannot be known to be smaller
_RETRY_RATE = 0.015  # the windows adapt until this share of them has to be widened


def track(
    chain: Chain, times: ArrayLike, *, method: str = "fast", dt: float | None = None
) -> xr.Dataset:
    r"""Follow every quasiparticle and eigenvector of a chain.

    These are Eqs. (32) to (35), (52), (62) and (63) of Chahal et al., arXiv:2606.15131. Positions
    keep counting across the seam of a ring. An eigenvector as wide as the ring starts from the sum
    with the ring cut opposite its peak, and moves by the integral of its velocity. Of a degenerate
    eigenspace, the orthonormal basis that starts out narrowest is followed.

    It is a `ValueError` if "rk4" blows up, or if a chain of more than 32,768 particles has too many
    eigenvectors that are not localised, as a uniform one has.

    Parameters
    ----------
    chain, times
        As in `evolve`. The times may be as far apart as you like.
    method : {"fast", "rk4"}
        "fast" costs :math:`O(N)` and checks its own accuracy. "rk4" is the scheme of Chahal et
        al., which costs :math:`O(N^2)` a step.
    dt : float, optional
        The largest step of "rk4". By default it follows from the width of the spectrum.

    Returns
    -------
    xarray.Dataset
        The ascending rapidities ``w`` over ``alpha``, all that `evolve` returns,
        and over ``(time, alpha)``:

        ``position``, ``velocity``
            :math:`Q_\alpha = \sum_j q_j |\psi_\alpha(j)|^2` and its time derivative.
        ``eigenvector_position``, ``eigenvector_velocity``
            :math:`\tilde Q_\alpha = \sum_j j\, |\psi_\alpha(j)|^2`, with sites counted from
            zero, and its time derivative.
        ``argmax_position``, ``argmax_site``
            :math:`q_j` and :math:`j` where :math:`|\psi_\alpha(j)|^2` is largest.
        ``eigenvector_width``
            The standard deviation of :math:`j` under :math:`|\psi_\alpha|^2`.

    Examples
    --------
    In a collision the faster quasiparticle jumps back by :math:`2\log|w - w'|`.

    >>> import toda_lib as toda
    >>> tracks = toda.track(toda.Chain(r=[20], p=[3, 1], boundary="open"), [0, 20])
    >>> tracks.w.values.round(6)
    array([1., 3.])
    >>> (tracks.position[1] - tracks.position[0] - 20 * tracks.w).values.round(3)
    array([ 1.386, -1.386])
    """
    times = checked_times(chain, times, 120)
    method, dt = checked_method(method, dt)
    with _progress.metered():
        tracks = raw_tracks(chain, times, method, dt, shapes=True)
    result = as_dataset(chain, times, tracks).assign_attrs(method=method)
    return result.assign_coords(w=("alpha", tracks.w, {"long_name": "rapidity w"}))


def as_dataset(chain: Chain, times: Array, tracks: Tracks) -> xr.Dataset:
    """Label the particles and the observations."""
    _, (position, velocity, site, site_velocity, peak, width), q, p, r = tracks
    peak = peak.astype(np.int64)
    peak_q = np.take_along_axis(q, peak % chain.N, axis=1) + peak // chain.N * chain.r.sum()
    variables = {
        "position": (position, "quasiparticle position"),
        "velocity": (velocity, "quasiparticle velocity"),
        "eigenvector_position": (site, "eigenvector position (sites)"),
        "eigenvector_velocity": (site_velocity, "eigenvector velocity"),
        "argmax_position": (peak_q, "position of the eigenvector's peak"),
        "argmax_site": (peak, "site of the eigenvector's peak"),
        "eigenvector_width": (width, "eigenvector width (sites)"),
    }
    dims, alpha = ("time", "alpha"), ("alpha", np.arange(chain.N), {"long_name": "quasiparticle α"})
    path = as_path(chain, times, q, p, r).assign_coords(alpha=alpha)
    return path.assign({k: (dims, x, {"long_name": name}) for k, (x, name) in variables.items()})


def lyapunov_from_widths(chain: Chain, times: ArrayLike) -> xr.DataArray:
    r"""The estimate of Chahal et al. for the Lyapunov exponent: the inverse eigenvector width.

    It is :math:`1/\sigma_\alpha` of their Eq. (77), averaged over the `times` at which `track`
    sees the `chain`, over ``alpha`` with the coordinate ``w``. It follows :math:`\gamma(w)` only
    roughly, and fails for eigenvectors narrower than a site. `lyapunov` gives the exponent itself.

    Examples
    --------
    Two equal particles share both eigenvectors evenly, so the width is half a site.

    >>> import toda_lib as toda
    >>> toda.lyapunov_from_widths(toda.Chain([0], [0, 0], "open"), 0).values
    array([2., 2.])
    """
    estimate = (1 / track(chain, times).eigenvector_width).mean("time")
    return estimate.rename("lyapunov").assign_attrs(long_name="inverse eigenvector width")


def checked_method(
    method: str, dt: float | None, others: tuple[str, ...] = ()
) -> tuple[str, float | None]:
    """Check a choice among the trackers and some `others`, and its step."""
    method = _checks.choice("method", method, ("fast", "rk4", *others))
    if _checks.is_default(dt):
        return method, None
    if method != "rk4":
        raise ValueError(f"dt belongs to method='rk4'; method={method!r} chooses its own steps")
    return method, _checks.positive("dt", dt)


def raw_tracks(
    chain: Chain,
    times: Array,
    method: str,
    dt: float | None,
    recording: Recording | None = None,
    shapes: bool = False,
    carrier: Callable[[Tracks, Indices, Chain, Array, Bounds], None] | None = None,
) -> Tracks:
    """Follow all eigenvectors. The rows PEAK and WIDTH are filled only if `shapes` are wanted.

    A `carrier` takes the place of `carry`.
    """
    if method == "rk4":
        if recording is not None:
            raw_particles(chain, times[-1:], recording)
        return rk4_tracks(chain, times, dt)

    N, bounds = chain.N, reachable_bounds(chain, times[-1])
    width = localisation_length(chain)
    require_trackable(N, width, times.size, times[-1] * bounds.half_width, "fast")
    margin = min(N, margin_for(width))
    w, _ = spectrum = find_spectrum(chain, bounds, margin)
    # The QR steps see the ring as an infinite periodic chain, whose spectrum starts a little lower.
    bounds = Bounds(max(bounds.lowest, w[0] - (w[-1] - w[0]) * (np.pi / N) ** 2), w[-1])
    flow = Integrator(
        chain, bounds, lambda t: _progress.report("tracking", t / times[-1]), recording
    )
    follower, tracks = _Follower(flow, spectrum, margin), Tracks.blank(w, times)
    for i, time in enumerate(times):
        snapshot = follower.follow(time, shapes)
        tracks.observed[:, i] = follower.seen[:TRACKED]
        tracks.q[i], tracks.p[i], tracks.r[i] = snapshot.q[:N], flow.p, snapshot.r[:N]

    # Carry what the windows have lost. While a sum rule fails, carry ever more of the suspects.
    is_carried, suspects = np.zeros(N, bool), 16
    while True:
        if (lost := np.flatnonzero(follower.is_lost & ~is_carried)).size:
            (carrier or carry)(tracks, lost, chain, times, bounds)
            is_carried[lost] = True
        if _obeys_sum_rules(tracks, flow.closed):
            return tracks
        if is_carried.all():
            raise ValueError("chain cannot be tracked: its eigenvectors break their sum rules")
        follower.give_up(follower.suspects(suspects))
        suspects *= 4


def _obeys_sum_rules(tracks: Tracks, closed: bool) -> bool:
    """The weights of an orthonormal basis add up to 1 at each site, so no net weight moves."""
    N, site = tracks.w.size, tracks.observed[SITE]
    total = site.sum(axis=1)
    moved = np.abs(total - (total[0] if closed else N * (N - 1) / 2)).max()
    speed = np.abs(tracks.observed[SITE_VELOCITY].sum(axis=1)).max()
    is_at_rest = speed <= 1e-4 * np.abs(tracks.w).max() + 1e-300
    return is_at_rest and moved <= 1e-3 + 1e-7 * (N + np.abs(site[-1]).max())


class _Tolerances(NamedTuple):
    """What the observation of each eigenvector must satisfy.

    Rapidities that are closer than `CLOSE` form a cluster. Its members cannot mix while their
    windows are apart, so only the gaps between those that come near each other count.
    """

    residual2: Array  # against the eigenvectors of other clusters
    cluster: Indices
    scale: float  # the largest rapidity
    ring: float  # the number of sites, or infinity for an open chain


class _Follower:
    """Keeps a window on each eigenvector as it moves. `seen` is the latest observation of each."""

    def __init__(self, flow: Integrator, spectrum: Spectrum, reach: int) -> None:
        self._flow, self._reach, self._w = flow, reach, spectrum.w.copy()
        self.seen = blank_observations(flow.N)
        self.seen[SITE] = self._origin = np.nan_to_num(spectrum.site)
        self.is_lost = np.zeros(flow.N, bool)
        self._widest = np.zeros(flow.N)  # the reach of the widest window that each has needed

        scale = float(np.abs(self._w).max())
        gaps = np.diff(self._w, prepend=-np.inf, append=np.inf)
        self._gap = np.minimum(gaps[:-1], gaps[1:])
        residual2 = _IMPURITY * self._gap.clip(CLOSE * scale, scale / 100) ** 2
        cluster = np.cumsum(gaps[:-1] > CLOSE * scale, dtype=np.intp)
        ring = float(flow.N) if flow.closed else math.inf
        self._tolerances = _Tolerances(residual2, cluster, scale, ring)
        self.give_up(np.flatnonzero(np.isnan(spectrum.site)))

    def follow(self, time: float, shapes: bool) -> Snapshot:
        """Advance to `time`, stopping on the way often enough to keep sight of every track."""
        flow = self._flow
        while True:
            # Extrapolate no further than the past is long. No eigenvector is faster than
            # half_width, so none can be mistaken for its image on the next lap of the ring.
            now, site = flow.time, self.seen[SITE]
            past = max(now, 5 / flow.half_width)
            longest = min(1.01 * past, flow.N / (4 * flow.half_width))
            flow.advance(min(time, now + longest) if self._held.size else time)
            guess = site + (site - self._origin) * ((flow.time - now) / past)
            snapshot = Snapshot.of(flow, shapes)
            self._find(snapshot, guess if flow.closed else guess.clip(0, flow.N - 1))
            if flow.time == time:
                return snapshot

    def _find(self, snapshot: Snapshot, guess: Array) -> None:
        """Observe every track that is not lost, and again in wider windows those that fail."""
        N, reach = snapshot.N, self._reach
        failed = self._try(snapshot, self._held, guess, Window(reach, reach // 4, 3 * reach))
        excess = math.log((failed.size + 1) / (_RETRY_RATE * self._held.size + 1))
        self._reach = min(max(round(reach * (1 + 0.05 * excess)), 8), N)
        while failed.size:
            reach = min(math.ceil(1.5 * reach), N)
            self._widest[failed] = np.maximum(self._widest[failed], reach)
            failed = self._try(snapshot, failed, guess, Window(reach, reach, 3 * reach))
            if reach == N and failed.size:
                return self.give_up(failed)

    def _try(self, snapshot: Snapshot, which: Indices, guess: Array, window: Window) -> Indices:
        """Observe some tracks, and return those that failed."""
        snapshot.observe(self.seen, which, self._w, guess, window)
        apart = 2 * (window.reach + window.span + 1)
        return _failures(which, self.seen, self._w, guess, apart, self._tolerances)

    def give_up(self, which: Indices) -> None:
        """Mark some tracks as lost, with the rest of their clusters, which need a common basis."""
        cluster = self._tolerances.cluster
        self.is_lost |= np.isin(cluster, cluster[which])
        self._held = np.flatnonzero(~self.is_lost)
        self.seen[:, self.is_lost] = 0.0

    def suspects(self, count: int) -> Indices:
        """The tracks that are likeliest to be wrong: the most nearly degenerate, and the widest.

        A residual proves that a vector belongs to its cluster. It cannot tell two members apart,
        nor on which lap of the ring a vector is that was found far from where it was expected.
        """
        return np.append(np.argsort(self._gap)[:count], np.argsort(-self._widest)[:count])


@kernel
def _failures(
    which: Indices, seen: Array, w: Array, centre: Array, apart: int, tolerances: _Tolerances
) -> Indices:
    """The tracks whose residual is too large. A sharp one corrects w for rounding errors."""
    allowed, cluster, scale, ring = tolerances
    sharp, noise = 1e-17 * scale**2, (_ROUNDING * scale) ** 2
    failed, count = np.empty(which.size, np.intp), 0
    for alpha in which:
        residual2, tolerance = seen[RESIDUAL2, alpha], allowed[alpha]
        for side in (-1, 1):
            other = alpha + side
            while 0 <= other < w.size and cluster[other] == cluster[alpha] and tolerance > 0:
                distance = abs(centre[other] - centre[alpha]) % ring
                if min(distance, ring - distance) < apart:
                    gap = abs(w[other] - w[alpha])
                    tolerance = min(tolerance, _IMPURITY * gap**2 - noise)
                other += side
        if residual2 < sharp:
            w[alpha] = seen[RAPIDITY, alpha]
        failed[count] = alpha
        count += not residual2 <= tolerance
    return failed[:count]
