"""Starts out of equilibrium: two states side by side, and one that varies smoothly."""

from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._checks import Array, Seed
from ._chain import Chain
from ._functions import Function, require_unchanged, values_of
from ._homogeneous import State, _checked_request

_SHORTEST_RING = 64  # Each half of a wall is cut from a ring, and a GGE on a short one feels that.
INSPECTED = np.arange(4096) / 4096  #: The places at which a profile is checked.
NAMES = "P", "beta", "momentum"


@dataclass(frozen=True)
class DomainWall:
    """One state on the left half of a chain, and another on the right half.

    `predict` gives the fan that spreads from the wall between them (Mendl and Spohn,
    arXiv:2011.11008), and `average` measures it. `left` and `right` are each a `Thermal` or a
    `GGE`. To set a half in motion, give its potential a linear term:
    ``GGE(P, [0, -beta * u, beta / 2])`` is thermal, with the mean momentum ``u``.

    Examples
    --------
    >>> import toda_lib as toda
    >>> chain = toda.DomainWall(toda.Thermal(0.5, 1), toda.Thermal(2, 1)).sample(2000, seed=0)
    >>> bool(chain.r[:1000].mean() > 0 > chain.r[1000:].mean())
    True
    """

    left: State
    right: State

    def __post_init__(self) -> None:
        for name, state in (("left", self.left), ("right", self.right)):
            if not isinstance(state, State):
                raise ValueError(f"{name} must be a Thermal or a GGE, got {state!r}")

    def sample(self, N: int, seed: Seed = None, boundary: str = "closed") -> Chain:
        """Draw a `Chain` of `N` particles, whose sites below ``N // 2`` are in the left state.

        The arguments are those of `Thermal.sample`. The halves are independent, and the stretch
        ``r[j]`` belongs to the half of site ``j``.

        A ring has a second wall at its seam, with the two states exchanged, and an open chain
        expands into the vacuum at both ends. If these disturbances travel at ``c`` sites per unit
        time at most, the rays ``abs(j - N // 2) < ray * t`` stay clear of them until
        ``t = N / (2 * (c + ray))``.
        """
        N, rng = _checked_request(N, seed, boundary)
        r, p = [], []
        for state, sites in ((self.left, N // 2), (self.right, N - N // 2)):
            ring = state.sample(max(sites, _SHORTEST_RING), rng)
            r.append(ring.r[:sites])
            p.append(ring.p[:sites])
        bonds = N - (boundary == "open")
        return Chain(np.concatenate(r)[:bonds], np.concatenate(p), boundary)


@dataclass(frozen=True)
class Profile:
    r"""Local thermal equilibrium, whose parameters vary round a ring.

    `P` and `beta` are those of `Thermal`, and `momentum` is the mean momentum. Each of the three is
    a number, or a function of :math:`x = j/N` in [0, 1), which need not take arrays, as in
    ``Profile(P=lambda x: 1.3 + 0.7 * np.cos(2 * np.pi * x), beta=1)``. `predict` gives the `Flow`
    that follows, and `average` measures it.

    Any profile can be sampled, but `predict` needs one that is smooth and periodic. If a function
    gives other values later on, as when a loop has changed a variable that it reads, both raise a
    `ValueError`.
    """

    P: Function
    beta: Function
    momentum: Function = 0.0

    def __post_init__(self) -> None:
        for name in NAMES:
            if not callable(value := getattr(self, name)):
                if np.ndim(value):
                    raise ValueError(f"{name} must be a number or a function of x, not an array")
                object.__setattr__(self, name, _checks.finite(name, value))
        object.__setattr__(self, "_inspected", _values(self, INSPECTED))

    def sample(self, N: int, seed: Seed = None, boundary: str = "closed") -> Chain:
        """Draw a chain whose ``r[j]`` and ``p[j]`` are thermal, with the parameters at ``j / N``.

        The arguments are those of `Thermal.sample`. An open chain is the ring with its last bond
        cut, and `predict` describes the ring.
        """
        N, rng = _checked_request(N, seed, boundary)
        P, beta, momentum = parameters(self, np.arange(N) / N)
        p = rng.normal(momentum, beta**-0.5)
        bonds = slice(N - (boundary == "open"))
        P, beta = P[bonds], beta[bonds]
        log_force = np.log(rng.gamma(P + 1)) - rng.exponential(size=P.size) / P  # As in `Thermal`.
        return Chain(np.log(beta) - log_force, p, boundary)


def require_our_sampler(state: DomainWall | Profile, kind: type[DomainWall | Profile]) -> None:
    """Raise if `state` is of a subclass that draws other chains than the theory describes."""
    if type(state).sample is not kind.sample:
        raise ValueError(
            f"{type(state).__name__} has its own method sample, so the prediction for a "
            f"{kind.__name__} need not hold for it. If you want that one, pass a {kind.__name__}"
        )


def parameters(profile: Profile, x: Array) -> Array:
    """Return P, beta and the mean momentum at the places `x`, as they were given."""
    for each in zip(NAMES, _values(profile, INSPECTED), vars(profile)["_inspected"], strict=True):
        require_unchanged(*each)
    return _values(profile, x)


def _values(profile: Profile, x: Array) -> Array:
    table = np.array([values_of(name, getattr(profile, name), x) for name in NAMES])
    for name, values in zip(NAMES[:2], table, strict=False):
        if values[k := values.argmin()] <= 0:
            raise ValueError(f"{name} must be positive, but is {values[k]:g} at x = {x[k]:g}")
    return table
