"""Densities along a chain or a path: the conserved charges, their currents, and the states."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from .. import _checks
from .._checks import Array
from ..kernels import _progress
from ..states._chain import Chain
from ._lax import couplings, eigenvectors

_LARGEST_LOG = 700.0  # of a number that a sum over sites can still hold
_SITES_AT_ONCE = 4096  # of all the times that are worked on together, to stay in the cache


def charge(chain: Chain | xr.Dataset, n: int) -> Array | xr.DataArray:
    r"""The density of the conserved charge number `n`, site by site.

    :math:`I^{[0]}_j = r_j` is the stretch, and :math:`I^{[n]}_j = 2(L^n)_{j,j}` for
    :math:`n \ge 1`: the momentum, the energy and so on. The energy of a bond is shared equally
    by its two sites. This is :math:`Q^{[n]}` in Eq. (11) of Chahal et al., arXiv:2606.15131.

    A `Chain` gives an array, and a path from `evolve` or `track`, at any selection of its times,
    gives a DataArray over ``(time, site)``. An open chain has no stretch at its last site.

    The sites of a path may have any labels, but none may be cut out or moved apart from its bond.
    Its ``q`` shows whether they were, and without ``q`` the labels must ascend.

    Examples
    --------
    >>> import toda_lib as toda
    >>> chain = toda.Chain(r=[0, 0, 0], p=[2, 0, 0])
    >>> toda.charge(chain, 2)
    array([3., 1., 1.])
    >>> energy = toda.charge(toda.evolve(chain, [0, 1, 2]), 2)
    >>> energy.dims, energy.sum("site").values
    (('time', 'site'), array([5., 5., 5.]))
    """
    n = _checks.integer("n", n, 0)

    def density(r: Array, p: Array) -> Array:
        return (r, p)[n].copy() if n < 2 else 2 * _lax_power(r, p, n)[0]

    return _along(chain, density, "charge", n)


def current(chain: Chain | xr.Dataset, n: int) -> Array | xr.DataArray:
    r"""The current of the charge number `n`, site by site.

    For :math:`n \ge 1`, :math:`J^{[n]}_j = 4a_j(L^n)_{j,j+1}` flows from site :math:`j` to the
    next, so that :math:`\dot I^{[n]}_j = J^{[n]}_{j-1} - J^{[n]}_j`. The stretch lives on bonds,
    so its current :math:`J^{[0]}_j = -p_j` obeys :math:`\dot r_j = J^{[0]}_j - J^{[0]}_{j+1}`.
    This is Eq. (12) of Chahal et al., which prints a factor 2 for the 4. The arguments and the
    result are as for `charge`.

    Examples
    --------
    The current of momentum is the force, and none leaves the end of an open chain.

    >>> import toda_lib as toda
    >>> toda.current(toda.Chain(r=[0, 1], p=[2, 0, 0], boundary="open"), 1).round(3)
    array([1.   , 0.368, 0.   ])
    """
    n = _checks.integer("n", n, 0)

    def density(r: Array, p: Array) -> Array:
        return 2 * couplings(r, p.shape[-1]) * _lax_power(r, p, n)[1] if n else -p

    return _along(chain, density, "current", n)


@_progress.metered()
def _along(
    source: Chain | xr.Dataset, density: Callable[[Array, Array], Array], name: str, n: int
) -> Array | xr.DataArray:
    """The `density` of a chain, or of each chain along a path."""
    if isinstance(source, Chain):
        return density(source.r, source.p)
    _require_result(source, "chain must be a Chain, or a result of evolve or track", "p", "r")
    N, p, r = source.attrs["N"], source["p"], source.variables["r"]
    if (
        set(p.dims) ^ set(r.dims) != {"site", "bond"}
        or r.sizes.get("bond") != N - (source.attrs["boundary"] == "open")
        or p.sizes["site"] != N
        or not _is_in_order(source)
    ):
        raise ValueError(
            f"chain must keep all its {N} sites and their bonds, in order, since a density depends "
            "on the neighbours. Select sites afterwards, as in charge(path, 2).sel(site=...)"
        )
    p = p if p.dims[-1] == "site" else p.transpose(..., "site")
    stretches = _checks.real("r", r.transpose(*p.dims[:-1], "bond").values)
    momenta = _checks.real("p", p.values)
    if (name, n) == ("charge", 0):
        p = p[..., : r.sizes["bond"]]
    stretches, momenta = stretches.reshape(-1, r.sizes["bond"]), momenta.reshape(-1, N)
    values = np.empty((len(momenta), p.sizes["site"]))
    for times in _progress.batches(None, len(values), 1 + _SITES_AT_ONCE // N):
        values[times] = density(stretches[times], momenta[times])
    result = p.copy(deep=False, data=values.reshape(p.shape))
    result.name, result.attrs = name, {"long_name": f"{name} {n}"}
    return result


def _is_in_order(path: xr.Dataset) -> bool:
    """Tell whether bond j still joins the sites j and j + 1, as it does if r is the step of q."""
    if "q" not in path:
        return "site" not in path.indexes or path.indexes["site"].is_monotonic_increasing
    q, r = path.variables["q"].transpose(..., "site"), path.variables["r"]
    places, stretches = q.values, r.transpose(*q.dims[:-1], "bond").values
    miss = np.abs(np.diff(places) - stretches[..., : places.shape[-1] - 1])
    if path.attrs["boundary"] == "closed":  # its seam may be anywhere
        miss = np.minimum(miss, np.abs(miss - np.abs(stretches.sum(axis=-1, keepdims=True))))
    rounding = 1e-9 + 16 * np.spacing(np.abs(places).max(initial=0))
    return not miss.size or not (miss > 0.01 * np.ptp(stretches) + rounding).any()


def _require_result(source: object, expected: str, *variables: str) -> None:
    """Raise unless `source` describes one chain, and has these `variables`."""
    if not isinstance(source, xr.Dataset):
        raise ValueError(f"{expected}, got {type(source).__name__}")
    if f"{variables[0]}_err" in source:
        raise ValueError(f"{expected}, not an average: take the density inside each sample")
    missing = [name for name in variables if name not in source]
    missing += [f"the attribute {name}" for name in ("N", "boundary") if name not in source.attrs]
    if missing:
        raise ValueError(f"{expected}, but it lacks {missing[0]}")


def _lax_power(r: Array, p: Array, n: int) -> Array:
    """Row 0 is the diagonal of the power `n` of L, and row 1 the entries (j + 1, j).

    Row d holds the entries (j + d, j), with d counted round the rows and j round the ring.
    The site j is the last axis of `r`, `p` and the result.
    """
    N = p.shape[-1]
    diagonal, below = p / 2, couplings(r, N) / 2
    rows = min(n + 2, N)
    request = f"n = {n:,} for a chain with N = {N:,}"
    _require_representable(diagonal, below, n)
    _checks.fits_in_memory(request, 48 * rows * p.size)
    _checks.ends_in_time(request, n * (1e-8 * rows * p.size + 3e-5))
    power = np.zeros((rows, *p.shape))
    power[0], power[1] = diagonal, below
    power[-1] += np.roll(below, 1, axis=-1)
    for step in _progress.batches("multiplying", n - 1, 1):  # by L, from the right
        with np.errstate(over="ignore", invalid="ignore"):
            from_next = np.roll(power, (1, -1), axis=(0, -1)) * below
            from_previous = np.roll(power * below, (-1, 1), axis=(0, -1))
            power = power * diagonal + from_next + from_previous
        if not np.abs(power[0]).max() < math.exp(_LARGEST_LOG):
            raise ValueError(f"n must be at most {step.stop} for this chain, or L^n overflows")
    return power


def _require_representable(diagonal: Array, below: Array, n: int) -> None:
    """Refuse at once a power that overflows. The eigenvalues interlace with those less one site."""
    if n * math.log(max(np.abs(diagonal).max() + 2 * below.max(), 1)) < _LARGEST_LOG:
        return
    N = diagonal.shape[-1]  # All the chains along a path have the spectrum of the first.
    inner, ends = (diagonal.flat[: N - 1], below.flat[: N - 2]), (0, N - 2)
    radius = max(abs(linalg.eigvalsh_tridiagonal(*inner, "i", (k, k))[0]) for k in ends)
    if n * math.log(max(radius, 1)) > _LARGEST_LOG:
        raise ValueError(
            f"n must be at most {_LARGEST_LOG / math.log(radius):.0f} for this chain, got {n:,}: "
            f"an eigenvalue of L reaches {radius:.3g}, and higher powers overflow"
        )


def local_dos(source: Chain | xr.Dataset, w: ArrayLike, sites: ArrayLike) -> xr.DataArray:
    r"""The density of states :math:`\rho(w)` in each cell of a chain, per particle and unit w.

    The result is over ``(site, w)``, the middles of the cells and of the bins, and for tracks also
    over ``time``. Eq. (14) of Chahal et al. is that of a whole chain, in :math:`\lambda = w/2`.

    Parameters
    ----------
    source : Chain or xarray.Dataset
        A `Chain` is diagonalised, at a cost of order :math:`N^3`, and each rapidity is shared
        among the cells by the weights :math:`|\psi_\alpha(j)|^2`. In a result of `track`, which
        costs :math:`O(N)`, each rapidity counts for the cell that holds the centre of its
        eigenvector. You may select times or quasiparticles from that result first.
    w : array_like
        The ascending edges of the bins of rapidity. Rapidities beyond them are left out.
    sites : array_like
        The ascending edges of the cells, from 0 to N at most. The cell from ``a`` to ``b`` holds
        the sites ``a:b``. An edge that is not a whole number divides a site.

    Examples
    --------
    Two particles that are far apart have their momenta as rapidities.

    >>> import toda_lib as toda
    >>> chain = toda.Chain(r=[50], p=[-1, 1], boundary="open")
    >>> toda.local_dos(chain, w=[-2, 0, 2], sites=[0, 1, 2]).values.round(6)
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    w, sites = _edges("w", w), _edges("sites", sites)
    if not isinstance(source, Chain):
        expected = "source must be a Chain or a result of track"
        _require_result(source, expected, "eigenvector_position", "w")
        if "alpha" not in source.dims:
            raise ValueError(f"{expected}, but it lacks the dimension alpha")
    N = source.N
    if sites[0] < 0 or sites[-1] > N:
        raise ValueError(f"sites must lie between 0 and N = {N}, got {sites[0]:g} to {sites[-1]:g}")
    coords: dict[Any, Any] = {
        "site": ("site", (sites[:-1] + sites[1:] - 1) / 2, {"long_name": "particle j"}),
        "w": ("w", _checks.as_typed((w[:-1] + w[1:]) / 2), {"long_name": "rapidity w"}),
    }
    if isinstance(source, Chain):
        counts, dims = _weights(source, w, sites), []
    else:
        centres = source.variables["eigenvector_position"].transpose(..., "alpha")
        counts, dims = _centres(source, centres.values, w, sites), list(centres.dims[:-1])
        if "time" in source.coords:
            coords["time"] = source.variables["time"]
    dos = counts / np.outer(np.diff(sites), np.diff(w))
    attrs = {"long_name": "local density of states"}
    return xr.DataArray(dos, coords, [*dims, "site", "w"], "dos", attrs)


def _weights(chain: Chain, w: Array, sites: Array) -> Array:
    """Return the weight of the eigenvectors in each cell and bin."""
    rapidity, psi = eigenvectors(chain)
    in_bins = np.split(psi**2, np.searchsorted(rapidity, w), axis=1)[1:-1]
    edges = np.arange(chain.N + 1)
    below = [np.interp(sites, edges, np.r_[0, part.sum(axis=1).cumsum()]) for part in in_bins]
    return np.diff(below).T


def _centres(tracks: xr.Dataset, centres: Array, w: Array, sites: Array) -> Array:
    """Return the number of eigenvectors that are centred in each cell and bin."""
    place = centres + 0.5  # Site j reaches from the edge j to the edge j + 1.
    if tracks.attrs["boundary"] == "closed":
        place %= tracks.attrs["N"]
    rapidity = np.broadcast_to(tracks.variables["w"].transpose(..., "alpha").values, place.shape)
    counts = np.empty((*place.shape[:-1], sites.size - 1, w.size - 1))
    for index in np.ndindex(place.shape[:-1]):
        counts[index] = np.histogram2d(place[index], rapidity[index], (sites, w))[0]
    return counts


def _edges(name: str, value: ArrayLike) -> Array:
    if np.isscalar(value):
        raise ValueError(f"{name} must be an array of edges, not one number, got {value!r}")
    edges = _checks.vector(name, value)
    if edges.size < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"{name} must hold at least two edges, each above the one before")
    return edges
