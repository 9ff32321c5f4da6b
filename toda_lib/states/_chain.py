"""One configuration of the Toda fluid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array

FEWEST_PARTICLES = {"closed": 3, "open": 2}
_SHORTEST_STRETCH = -100.0


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Chain:
    r"""The stretches and momenta of :math:`N` Toda particles at one instant.

    These are the variables of Eqs. (1) to (3) of Chahal et al., arXiv:2606.15131.

    Parameters
    ----------
    r : array_like
        Stretches :math:`r_j = q_{j+1} - q_j`: ``N`` of them for a closed chain, whose last
        stretch leads back to the first particle, and ``N - 1`` for an open one. None may be
        below -100.
    p : array_like
        The ``N`` momenta. A closed chain has at least 3 particles and an open one at least 2.
    boundary : {"closed", "open"}
        A ring, or a line with free ends.

    Examples
    --------
    >>> import toda_lib as toda
    >>> chain = toda.Chain(r=[1, 2], p=[0.5, 0, -0.5], boundary="open")
    >>> chain.N, chain.q
    (3, array([0., 1., 3.]))
    """

    r: Array
    p: Array
    boundary: str
    _origin = 0.0

    def __init__(self, r: ArrayLike, p: ArrayLike, boundary: str = "closed") -> None:
        boundary = _checks.choice("boundary", boundary, tuple(FEWEST_PARTICLES))
        r, p = _checks.vector("r", r), _checks.vector("p", p)
        if p.size < FEWEST_PARTICLES[boundary]:
            raise ValueError(
                f"p must hold N >= {FEWEST_PARTICLES[boundary]} momenta "
                f"when the boundary is {boundary}, got {p.size}"
            )
        bonds = p.size - (boundary == "open")
        if r.size != bonds:
            raise ValueError(
                f"r must hold {bonds} stretches when p holds {p.size} momenta "
                f"and the boundary is {boundary}, got {r.size}"
            )
        if r.min() < _SHORTEST_STRETCH:
            raise ValueError(
                f"r must be at least {_SHORTEST_STRETCH:g}, or the force exp(-r) is too large "
                f"to compute with, got {r.min():g}"
            )
        r.flags.writeable = p.flags.writeable = False
        for name, value in (("r", r), ("p", p), ("boundary", boundary)):
            object.__setattr__(self, name, value)

    @classmethod
    def from_positions(cls, q: ArrayLike, p: ArrayLike, length: float | None = None) -> "Chain":
        """Make a chain whose particles are at the positions `q`, with the momenta `p`.

        Without a `length` the chain is open. With one it is a ring, in which the first particle
        follows the last at ``q[0] + length``. That may be zero or negative, as a dense fluid's is.
        `evolve` shows how to go on from the end of a path in this way.
        """
        q, p = _checks.vector("q", q), _checks.vector("p", p)
        if q.size != p.size:
            raise ValueError(f"q must hold a position for each of {p.size} momenta, got {q.size}")
        if length is None:
            chain = cls(np.diff(q), p, "open")
        else:
            chain = cls(np.diff(q, append=q[:1] + _checks.finite("length", length)), p)
        object.__setattr__(chain, "_origin", float(q[0]))
        return chain

    @property
    def N(self) -> int:
        """The number of particles."""
        return self.p.size

    @property
    def q(self) -> Array:
        """The positions, from the origin unless the chain was made by `from_positions`."""
        return self._origin + np.concatenate(([0.0], np.cumsum(self.r[: self.N - 1])))

    def __repr__(self) -> str:
        return f"<Chain of {self.N} particles, {self.boundary}>"


def require_chain(chain: object) -> None:
    """Raise unless `chain` is a `Chain`."""
    if not isinstance(chain, Chain):
        raise ValueError(f"chain must be a Chain, such as state.sample(N=500), got {chain!r}")
