"""Statistical states of the Toda fluid: what is simulated or predicted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Seed
from ._chain import FEWEST_PARTICLES, Chain

_HIGHEST_DEGREE = 6


@dataclass(frozen=True)
class Thermal:
    r"""Thermal equilibrium.

    The momenta are independent Gaussians of variance :math:`1/\beta`, and the forces
    :math:`e^{-r_j}` are independent Gamma variables of shape :math:`P` and scale :math:`1/\beta`.
    `beta` is the inverse temperature and `P` the pressure over the temperature, both positive.
    This is Eq. (51) of Chahal et al., arXiv:2606.15131: their Eq. (13) with a quadratic potential.

    Examples
    --------
    >>> import toda_lib as toda
    >>> state = toda.Thermal(P=1, beta=1)
    >>> round(state.nu, 4), state.potential
    (0.5772, (0.0, 0.0, 0.5))
    >>> state.sample(500, seed=0)
    <Chain of 500 particles, closed>
    """

    P: float
    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "P", _checks.positive("P", self.P))
        object.__setattr__(self, "beta", _checks.positive("beta", self.beta))

    @property
    def nu(self) -> float:
        r"""The mean stretch :math:`\nu = \log\beta - \Gamma'(P)/\Gamma(P)`."""
        from scipy.special import digamma  # slow to import, and a simulation does not need it

        return math.log(self.beta) - float(digamma(self.P))

    @property
    def potential(self) -> tuple[float, ...]:
        r"""The coefficients of :math:`V(w) = \beta w^2/2`, as `GGE` takes them."""
        return (0.0, 0.0, self.beta / 2)

    def sample(self, N: int, seed: Seed = None, boundary: str = "closed") -> Chain:
        """Draw a `Chain` of `N` particles, exactly.

        The `seed` is an integer, which always gives the same chain, or a `numpy.random.Generator`.
        The `boundary` is ``"closed"`` for a ring, or ``"open"`` for a line with free ends.
        """
        N, rng = _checked_request(N, seed, boundary)
        bonds = N - (boundary == "open")
        p = rng.normal(0.0, self.beta**-0.5, N)
        # Gamma(P) = Gamma(P + 1) * Uniform^(1/P). In logarithms this cannot underflow at small P.
        log_force = np.log(rng.gamma(self.P + 1, size=bonds)) - rng.exponential(size=bonds) / self.P
        return Chain(math.log(self.beta) - log_force, p, boundary)


@dataclass(frozen=True)
class GGE:
    r"""A generalized Gibbs ensemble, of weight :math:`\exp(-P\sum_j r_j - \mathrm{tr}\,V(2L))`.

    This is Eq. (13) of Chahal et al., arXiv:2606.15131. `P` is positive. The `potential` is a
    polynomial of NumPy, or the coefficients of :math:`V(w)` in ascending powers. To confine the
    rapidities, its degree must be even and its leading coefficient positive.

    Examples
    --------
    A double well, :math:`V(w) = w^4/4 - w^2`:

    >>> import toda_lib as toda
    >>> toda.GGE(P=1, potential=[0, 0, -1, 0, 0.25])
    GGE(P=1.0, potential=(0.0, 0.0, -1.0, 0.0, 0.25))
    """

    P: float
    potential: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "P", _checks.positive("P", self.P))
        potential = np.trim_zeros(_coefficients(self.potential), "b")
        degree = potential.size - 1
        if degree < 2 or degree % 2 or potential[-1] < 0:
            raise ValueError(
                "potential does not confine: it needs an even degree, 2 or more, and a positive "
                f"leading coefficient, got {potential.tolist()}"
            )
        object.__setattr__(self, "potential", tuple(potential.tolist()))

    def sample(self, N: int, seed: Seed = None, boundary: str = "closed") -> Chain:
        """Draw a `Chain` of `N` particles by Markov chain Monte Carlo, at a cost linear in `N`.

        The arguments are those of `Thermal.sample`. The potential's degree must be 6 at most. A
        state is refused if a pilot run does not equilibrate, as between wells that are very deep.
        """
        if (degree := len(self.potential) - 1) > _HIGHEST_DEGREE:
            raise ValueError(
                f"potential must have degree {_HIGHEST_DEGREE} at most to be sampled, "
                f"got {degree}. predict takes any degree"
            )
        # Imported here, so that the theory does not wait for Numba.
        from ._equilibration import equilibrated_chain

        N, rng = _checked_request(N, seed, boundary)
        return equilibrated_chain(self.P, self.potential, N, boundary, rng)


State = Thermal | GGE


def library_state(state: Any) -> State | None:
    """The plain `Thermal` or `GGE` whose chains `state` draws, if there is one.

    The samples decide what a state is. A subclass with a `sample` of its own is another state,
    whatever parameters it has inherited.
    """
    sample = getattr(getattr(state, "sample", None), "__func__", None)
    if isinstance(state, Thermal) and sample is Thermal.sample:
        return Thermal(state.P, state.beta)
    if isinstance(state, GGE) and sample is GGE.sample:
        return GGE(state.P, state.potential)
    return None


def require_state(state: object) -> State:
    """Return the `library_state`, which `state` must have."""
    if known := library_state(state):
        return known
    if isinstance(state, State):
        raise ValueError(
            f"state must be a Thermal or a GGE, but {type(state).__name__} has its own method "
            "sample, so its parameters need not describe it. Predict it with predict_dos"
        )
    raise ValueError(f"state must be a Thermal or a GGE, got {state!r}")


def taylor(coefficients: Sequence[float | Fraction], point: float | Fraction) -> list[Fraction]:
    """Return the exact coefficients of the same polynomial in powers of ``w - point``."""
    series = [Fraction(c) for c in coefficients]
    for done in range(len(series) - 1):  # Horner's scheme, once for each coefficient.
        for n in reversed(range(done, len(series) - 1)):
            series[n] += Fraction(point) * series[n + 1]
    return series


def _coefficients(potential: Any) -> Array:
    """The coefficients of ascending powers of w."""
    if isinstance(potential, np.poly1d):
        potential = potential.coeffs[::-1]
    elif hasattr(potential, "basis"):  # any series of numpy.polynomial, on any domain
        potential = potential.convert(kind=np.polynomial.Polynomial).coef
    return _checks.vector("potential", potential)


def _checked_request(N: int, seed: Seed, boundary: str) -> tuple[int, np.random.Generator]:
    _checks.choice("boundary", boundary, tuple(FEWEST_PARTICLES))
    N = _checks.integer("N", N, FEWEST_PARTICLES[boundary])
    _checks.fits_in_memory(f"a chain of N = {N:,} particles", 48 * N)
    return N, _checks.generator(seed)
