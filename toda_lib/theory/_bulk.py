r"""Linear response: the transport matrices of the charges, and their correlators.

Each rapidity is a mode, which travels at :math:`\tilde v` and which the kernel :math:`D` couples to
the others. A charge :math:`a` excites the modes with the amplitudes :math:`u_a = \sqrt\rho\,h_a`,
where :math:`h_a` is its dressed form. So the correlator has the Fourier transform

.. math:: \hat S_{ab}(k, t) = u_a^\mathsf{T} \exp(-ik\tilde v t - k^2 D t)\,u_b,

whose lowest orders in :math:`k` are the covariance, Drude and Onsager matrices. Positions `x` are
in grid units.
"""

import math

import numpy as np
import scipy
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from .._checks import Array
from ..kernels import _progress
from ._diffusion import Partners, eigenvector_diffusion
from ._fields import Fields, regular_shift
from ._grid import batched

Complex = NDArray[np.complex128]

#: Where the density with the index j sits, in sites from the particle j.
PLACES = {"stretch": 0.5, "momentum": 0.0, "energy": 0.0}

_BATCH = 64
_TOLERANCE = 2e-4  # Between two resolutions, relative to the peak.
_NEGLIGIBLE = 1e-12  # The share of the DOS at one node.
_SPACING = 2.0  # Of the modes in grid units, at most.
_MOST_WAVES = 2500
_MOST_WORK = 3e10  # Steps times wave numbers times the size of the kernel.


def bulk_matrices(
    partners: Partners, order: int, nu: float, mean_momentum: float, fluid: bool
) -> dict[str, Array]:
    """Return the covariance of Eq. (28), the Drude matrix, and half of Onsager's Eq. (80).

    `Prediction.bulk` has the formulas, for the charges n = 0, ..., `order`.
    """
    fields, nodes = partners.fields, partners.fields.grid.nodes
    powers = np.arange(order + 1)

    def reduced(x: Array) -> tuple[Array, Array]:
        """The dressed charges of the chain over sigma, which for the stretch is -1, and means."""
        h, means = fields.dressed(lambda x: fields.grid.rapidity(x)[:, None] ** powers, x)
        return np.where(powers > 0, h / fields.sigma(x)[:, None], -1), means

    (own, means), (others, _) = reduced(nodes), reduced(partners.panels.nodes)
    onsager = np.zeros((order + 1, order + 1))
    for start in range(0, nodes.size, _BATCH):
        k = slice(start, start + _BATCH)
        c = partners.collisions(nodes[k])
        rate = fields.dos_mass[k, None] * c.rules.weights * c.rho_prime * np.abs(c.v - c.v_prime)
        amplitude = nu * c.G + c.sigma * c.sigma_prime if fluid else c.G
        jumps = np.array([(c.rules(others[:, n]) - own[k, n, None]).ravel() for n in powers[1:]])
        onsager[1:, 1:] += ((rate * amplitude**2).ravel() * jumps) @ jumps.T / 4

    sigma, velocity = fields.sigma_and_velocity(nodes)
    if fluid:
        own = np.where(powers > 0, own, 0) + means / nu
        velocity = nu * velocity + mean_momentum
    h = sigma[:, None] * own
    matrices = {
        "covariance": (fields.dos_mass * h.T) @ h,
        "drude": (fields.dos_mass * velocity**2 * h.T) @ h,
        "onsager": onsager,
    }
    size = abs(nu) if fluid else 1.0
    return {name: (matrix + matrix.T) / (2 * size) for name, matrix in matrices.items()}


def dressed_charge(fields: Fields, name: str, x: Array) -> Array:
    r"""Return :math:`h_a`: :math:`-\sigma`, or the dressed :math:`w` or :math:`w^2/2`."""

    def bare(x: Array) -> Array:  # Less its value at the origin, which may be huge.
        offset = fields.grid.spacing * x[:, None]
        return offset if name == "momentum" else offset * (fields.grid.origin + offset / 2)

    return -fields.sigma(x) if name == "stretch" else fields.dressed(bare, x)[0][:, 0]


def ray_correlator(fields: Fields, a: str, b: str, x: Array) -> Array:
    r"""Return :math:`t S_{ab} = \rho\,h_a h_b / |d\tilde v/dw|` on the rays :math:`\tilde v(x)`.

    This is Eq. (69) of the paper, for the chain and for any two charges.
    """
    weight = fields.dos(x) * dressed_charge(fields, a, x) * dressed_charge(fields, b, x)
    return weight / np.abs(fields.velocity_slope(x))


def euler_correlator(partners: Partners, a: str, b: str, distance: Array, t: float) -> Array:
    """Return the correlator without diffusion, at these distances in sites."""
    if t == 0:
        raise ValueError("t must not be 0 without diffusion: the correlator is a delta function")
    fields = partners.fields

    def on_rays(rays: Array) -> Array:
        x = partners.kink(rays)
        miss = fields.sigma_and_velocity(x)[1] - rays  # One step of Newton's method improves it.
        step = miss / (fields.grid.spacing * fields.velocity_slope(x))
        return ray_correlator(fields, a, b, x - step.clip(-0.1, 0.1))

    low, high = np.sort(t * partners.v[[0, -1]])
    result = np.zeros(distance.size)
    if (inside := (low < distance) & (distance < high)).any():
        result[inside] = batched(on_rays, distance[inside] / t) / abs(t)
    return result


def diffusive_correlator(partners: Partners, a: str, b: str, distance: Array, t: float) -> Array:
    """Return the correlator at these distances in sites, from a ring that it does not fill."""
    fields = partners.fields
    occupied = fields.grid.nodes[fields.dos_mass > _NEGLIGIBLE]
    c = partners.collisions(np.quantile(occupied, np.linspace(0, 1, 17), method="nearest"))
    margin = 30 + 8 * math.sqrt(eigenvector_diffusion(c).max() * abs(t))
    low, high = (t * c.v).min() - margin, (t * c.v).max() + margin
    series = _fourier_series(fields, a, b, t, ring=high - low)
    waves = polynomial.polyval(np.exp(2j * np.pi * distance / (high - low)), series)
    return np.where((low < distance) & (distance < high), waves.real, 0.0)


class _Modes:
    r"""Rapidities so close that :math:`\tilde v` changes by less than `gap` from one to the next.

    Each mode has its `velocity`. `rates` and `vectors` are the eigenvalues and eigenvectors of
    :math:`D`, the symmetric form of the paper's Eq. (84) for the chain.
    """

    def __init__(self, fields: Fields, gap: float) -> None:
        nodes = fields.grid.nodes
        # The modes lie where this smooth count is whole, which keeps sums over them accurate.
        count = nodes / _SPACING + fields.sigma_and_velocity(nodes)[1] / gap
        occupied = np.flatnonzero(fields.dos_mass[:-1] > _NEGLIGIBLE)
        labels = np.concatenate([np.arange(*np.ceil(count[k : k + 2])) for k in occupied])
        place = scipy.interpolate.CubicSpline(count, nodes)
        self._fields, self._x = fields, place(labels)

        _progress.report()
        x, dw = self._x, fields.grid.spacing * place(labels, 1)
        sigma, self.velocity = fields.sigma_and_velocity(x)
        self._mass = mass = fields.dos(x) * dw
        K = np.abs(self.velocity[:, None] - self.velocity) * regular_shift(fields, x, x) ** 2 / 2
        scale = np.sqrt(mass) / sigma
        D = np.diag(K @ mass / sigma**2) - K * np.outer(scale, scale)
        self.rates, self.vectors = np.linalg.eigh(D)

    def u(self, name: str) -> Array:
        """Return the amplitudes with which a charge excites the modes."""
        return np.sqrt(self._mass) * dressed_charge(self._fields, name, self._x)

    def structure_factor(self, a: str, b: str, k: Array, t: float, steps: int) -> Complex:
        r"""Return :math:`\hat S_{ab}(k, t)`, letting flight and diffusion take turns.

        The exponent is a symmetric matrix, so each charge needs to go only half of the time.
        """
        dt = t / (2 * steps)
        flight = np.exp(-0.5j * dt * np.outer(self.velocity, k))
        damping = np.exp(-abs(dt) * np.outer(self.rates.clip(min=0), k**2))
        waves = {}
        names, stage = sorted({a, b}), f"correlator, {k.size} waves in {steps} steps"
        for turn, name in enumerate(names):
            u = self.u(name)[:, None]
            for step in range(steps):
                _progress.report(stage, (turn + step / steps) / len(names))
                u = damping * (self.vectors.T @ (flight * u).view(float)).view(complex)
                u = flight * (self.vectors @ u.view(float)).view(complex)
            waves[name] = u
        return (waves[a] * waves[b]).sum(axis=0)


def _fourier_series(fields: Fields, a: str, b: str, t: float, ring: float) -> Complex:
    """Return the correlator on a `ring` of sites, refining the wave numbers and the time step."""
    count, steps = 48, 4
    while count < _MOST_WAVES:
        k = np.arange(count, dtype=np.float64) * (2 * math.pi / ring)
        # A chain has no waves beyond pi. This soft edge keeps the sums over sites exact.
        weights = scipy.special.erfc(2 * (k - np.pi)) / ring
        weights[0] /= 2
        modes = _Modes(fields, ring / (count * max(abs(t), 1e-100)))
        # Some correlators vanish at t = 0, and their peak is then no scale.
        rounding = 1e-10 * weights.sum() * math.prod(np.linalg.norm(modes.u(c)) for c in (a, b))
        coarse = weights * modes.structure_factor(a, b, k, t, steps)
        while steps * count * modes.velocity.size**2 < _MOST_WORK:
            fine = weights * modes.structure_factor(a, b, k, t, 2 * steps)
            tolerance = _TOLERANCE * _peak(fine) + rounding
            if _peak(fine - coarse) < 3 * tolerance:  # The error is of second order in the step.
                break
            coarse, steps = fine, 2 * steps
        else:
            break
        if _peak(fine[3 * count // 4 :]) < tolerance:
            return fine + (fine - coarse) / 3
        count += count // 2
    raise ValueError(f"the peaks at t = {t:g} are too sharp to resolve: use diffusive=False")


def _peak(series: Complex) -> float:
    return float(np.abs(np.fft.fft(series, 4 * series.size).real).max())
