"""The natural scales of a state, from a pilot chain. No prediction of hydrodynamics enters."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..states._chain import Chain
from ..states._homogeneous import State
from ..states._own import PILOT_SITES, AnyState, OwnState
from ._flow import raw_particles
from ._lax import localisation_length, lyapunov

WIDEST_BY_DEFAULT = 600.0  # sites, which the eigenvectors reach at P = 200 or so


class Scales(NamedTuple):
    """Rough sizes of a state."""

    lowest: float  # of the rapidities that bins must cover
    highest: float
    spread: float  # the standard deviation of the rapidities
    speed: float  # in sites per unit time, of the fastest common eigenvectors
    localisation_length: float  # in sites, of the widest ones. Infinite if few are localised
    relaxation_time: float  # before which no diffusion constant can be expected to have settled


@lru_cache(maxsize=64)
def scales_of(state: AnyState) -> Scales:
    """The scales of a state, from a chain that no measurement uses."""
    chain, edges, width = _own_pilot(state) if isinstance(state, OwnState) else _known_pilot(state)
    coupling = np.exp(-chain.r / 2)
    # All but rare eigenvectors stay below 1.2 times the sound speed of the harmonic chain.
    speed = 1.2 * math.sqrt(np.mean(coupling**2))
    spread = _spread(chain)
    collision = 1 / spread
    free_flight = chain.r.std() / max(chain.p.std(), 1e-300)
    passing = width**2 / max(speed, 1e-300)  # of the slowest pairs of wide eigenvectors
    relaxation = max(70 * collision, 9.5 * free_flight, 2.5 * passing)
    return Scales(*edges, spread, speed, width, float(relaxation))


def _known_pilot(state: State) -> tuple[Chain, tuple[float, float], float]:
    """A chain, the rapidities that bins must cover, and the width of the widest eigenvectors."""
    chain = state.sample(PILOT_SITES, seed=0, boundary="open")
    low, high = _quantiles(chain, [0, 1])
    # Far out, the density of states falls like |w|^(2P) exp(-V(w)). Cover it until it is e^-20
    # of its value at the pilot's extreme rapidity.
    V, middle = np.polynomial.Polynomial(state.potential), (low + high) / 2
    factor = np.geomspace(1, 16, 1000)
    edges = []
    for edge in (low, high):
        w = middle + factor * (edge - middle)
        edges.append(w[V(w) - V(edge) - 2 * state.P * np.log(factor) < 20][-1])
    lowest, highest = _rounded_outwards(edges[0], edges[1], high - low)
    if not any(state.potential[1::2]):
        lowest, highest = min(lowest, -highest), max(-lowest, highest)
    return chain, (lowest, highest), localisation_length(chain)


def _own_pilot(state: OwnState) -> tuple[Chain, tuple[float, float], float]:
    """The same for a start whose tails are unknown, and whose forces may be far from typical."""
    chain, other = (state.sample(PILOT_SITES, np.random.default_rng(seed)) for seed in (0, 1))
    # The momenta may lie in a gap of the spectrum, so ask at the rapidities of another chain.
    low, *inner, high = _quantiles(other, [0, *np.linspace(0.05, 0.95, 16), 1])
    gamma = np.asarray(lyapunov(chain, inner))
    is_localised = np.median(gamma) > 1 / WIDEST_BY_DEFAULT
    width = 1 / max(gamma.min(), 1 / PILOT_SITES) if is_localised else math.inf
    span = max(high - low, 1e-6)
    flights = 100 + 20 * np.abs(chain.r).mean()  # enough for every particle to collide
    end = min(flights, 1e5) / max(_spread(chain), span / 100)
    # Evenly spaced particles may all collide at the same moments, so pool many uneven times.
    _, p, r = raw_particles(chain, np.geomspace(end / 2, end, 64))
    edges = _rounded_outwards(low - span / 2, high + span / 2, span)
    return Chain(r.ravel(), p.ravel()), edges, width


def _quantiles(chain: Chain, shares: Sequence[float]) -> list[float]:
    """The rapidities below which these `shares` lie, with a ring cut open."""
    coupling = np.exp(-chain.r[: chain.N - 1] / 2)
    ranks = [round(share * (chain.N - 1)) for share in shares]
    return [linalg.eigvalsh_tridiagonal(chain.p, coupling, "i", (k, k))[0] for k in ranks]


def _spread(chain: Chain) -> float:
    return math.sqrt(chain.p.var() + 2 * np.mean(np.exp(-chain.r / 2) ** 2))


def _rounded_outwards(low: float, high: float, span: float) -> tuple[float, float]:
    unit = 10.0 ** math.floor(math.log10(span / 2))
    return math.floor(low / unit) * unit, math.ceil(high / unit) * unit
