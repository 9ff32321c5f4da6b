"""The local features that the controls use, and their exact means and covariances when thermal.

Feature 0 is the stretch. Feature n is the charge density (W^n)_jj of W = 2L, with W scaled to the
temperature 1. It is a sum over walks of n steps that return to j: a step that stays at a site has
the factor p, and crossing a bond there and back has b = exp(-r). All these are independent, with
Gaussian and Gamma moments, so the mean of a product of two such sums factorises site by site.
"""

import math
from functools import cache, lru_cache

import numpy as np
import scipy

from .._checks import Array
from ..kernels._jit import kernel
from ..kernels._simd import full, load, store
from ..states._homogeneous import Thermal

# The highest charge. The variance of a much higher one comes from rapidities so rare that a run
# never meets them: the controls would have mean zero, but not in the typical run.
DEGREE = 6
FEATURES = DEGREE + 1

_LANES = 32
_REACH = DEGREE // 2  # of a walk, in sites
# A walk that is being built from left to right is in the state (crossings, steps): it crosses the
# current bond so many times in each direction, and has taken so many steps up to there.
_CROSSINGS, _STEPS = np.divmod(np.arange((_REACH + 1) * FEATURES), FEATURES)


def features(state: Thermal, p: Array, r: Array) -> Array:
    """The features of a ring less their means, over (feature, site)."""
    r = r - math.log(state.beta)
    diagonal, coupling = (
        np.concatenate((x[-_REACH:], x, x[:_REACH], np.zeros(_LANES)))
        for x in (p * math.sqrt(state.beta), np.exp(-r / 2))
    )
    values = np.empty((FEATURES, p.size + _LANES))
    values[0, : p.size] = r
    _charges(diagonal, coupling, values)
    return values[:, : p.size] - _means(state.P)[:, None]


@kernel
def _charges(diagonal: Array, coupling: Array, values: Array) -> None:
    """Fill the rows of `values` from 1 on. The inputs start _REACH sites earlier.

    Both (W^2a)_jj and (W^2a+1)_jj are scalar products of the columns j of W^a and W^a+1.
    """
    size = 2 * _REACH + 3  # a column's entries about its diagonal, between two zeros
    column, following = np.empty(size * _LANES), np.empty(size * _LANES)
    for j in range(0, values.shape[1] - _LANES, _LANES):
        column[:] = following[:] = 0.0
        store(column, (_REACH + 1) * _LANES, full(1.0, _LANES))
        for a in range(_REACH):
            odd = even = full(0.0, _LANES)
            for d in range(_REACH - a, _REACH + a + 3):
                site = j + d - 1
                here = load(column, d * _LANES, _LANES)
                new = load(diagonal, site, _LANES) * here
                new += load(coupling, site, _LANES) * load(column, (d + 1) * _LANES, _LANES)
                if d > 1:
                    new += load(coupling, site - 1, _LANES) * load(column, (d - 1) * _LANES, _LANES)
                store(following, d * _LANES, new)
                odd += here * new
                even += new * new
            store(values, (2 * a + 1) * values.shape[1] + j, odd)
            store(values, (2 * a + 2) * values.shape[1] + j, even)
            column, following = following, column


def spectrum(P: float, k: Array) -> Array:
    """The covariance of the features' Fourier modes per site, over (k, feature, feature).

    A stretch counts as lying half a site to the right of its index. Then the covariance is real.
    """
    charges, mixed = _covariances(P)
    distance = np.arange(DEGREE + 1)
    both_ways = np.where(distance > 0, 2, 1) * np.cos(np.outer(k, distance))
    result = np.tensordot(both_ways, charges, 1)
    result[:, 0] = result[:, :, 0] = 2 * np.cos(np.outer(k, np.arange(_REACH) + 0.5)) @ mixed
    result[:, 0, 0] = scipy.special.polygamma(1, P)
    return result


@cache
def _site_matrices() -> dict[int, Array]:
    """The ways in which a walk can go on through one site, over (stays, state, next state).

    The key says where the walk starts: to the left of this site (-1), at it (0) or to its right.
    The ways count the orders of the stays and excursions. A visit's last step must lead back.
    """
    matrices = {side: np.zeros((FEATURES, _STEPS.size, _STEPS.size)) for side in (-1, 0, 1)}
    for state, (left, steps) in enumerate(zip(_CROSSINGS.tolist(), _STEPS.tolist(), strict=True)):
        for right, stays in np.ndindex(_REACH + 1, FEATURES):
            total = steps + stays + 2 * right
            if total > DEGREE:
                continue
            for side, matrix in matrices.items():
                free = left - (side < 0), right - (side > 0), stays
                if min(free) < 0:  # the walk does not come here, so nothing may happen here
                    ways = int(left == right == stays == 0)
                else:
                    ways = math.factorial(sum(free)) // math.prod(map(math.factorial, free))
                matrix[stays, state, right * FEATURES + total] = ways
    return matrices


def _momentum_moments() -> Array:
    """The mean of p^s, for s up to twice the degree."""
    return np.array([0.0 if s % 2 else math.prod(range(1, s, 2)) for s in range(2 * DEGREE + 1)])


def _force_moments(P: float) -> Array:
    """The mean of b^k, for k up to the degree."""
    return np.cumprod(np.append(1.0, P + np.arange(DEGREE)))


def _single_walks(P: float, marked: int | None = None) -> Array:
    """The means of the charges at site 0, or their covariances with the stretch r[marked]."""
    # The covariance of r with b^k is the mean of b^k times digamma(P) - digamma(P + k).
    mark = -np.cumsum(np.append(0.0, 1 / (P + np.arange(_REACH))))[_CROSSINGS]
    walks = np.eye(_STEPS.size)[0]
    for site in range(-_REACH, _REACH + 1):
        step = np.tensordot(_momentum_moments()[:FEATURES], _site_matrices()[-np.sign(site)], 1)
        walks = walks @ step * _force_moments(P)[_CROSSINGS] * (mark if site == marked else 1)
    return walks[:FEATURES]


@lru_cache(maxsize=16)
def _means(P: float) -> Array:
    return np.append(-scipy.special.digamma(P), _single_walks(P)[1:])


@lru_cache(maxsize=16)
def _covariances(P: float) -> tuple[Array, Array]:
    """Between sites, over (distance, n, m), and with the bonds to the right, over (bond, n)."""
    matrices, mean = _site_matrices(), _single_walks(P)
    stays = np.add.outer(np.arange(FEATURES), np.arange(FEATURES))
    momentum = _momentum_moments()[stays]
    force = _force_moments(P)[np.add.outer(_CROSSINGS, _CROSSINGS)]
    charges = np.empty((DEGREE + 1, FEATURES, FEATURES))
    for distance in range(DEGREE + 1):
        pairs = np.zeros_like(force)  # over the states of the walks from 0 and from `distance`
        pairs[0, 0] = 1
        for site in range(-_REACH, distance + _REACH + 1):
            first, second = matrices[np.sign(-site)], matrices[np.sign(distance - site)]
            half = np.tensordot(momentum, first.transpose(0, 2, 1) @ pairs, 1)
            pairs = (half @ second).sum(axis=0) * force
        covariance = pairs[:FEATURES, :FEATURES] - np.outer(mean, mean)
        charges[distance] = (covariance + covariance.T) / 2
    return charges, np.array([_single_walks(P, bond) for bond in range(_REACH)])
