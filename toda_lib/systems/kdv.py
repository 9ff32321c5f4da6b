"""The KdV equation, its exact solution for many solitons, and a gas of them.

A soliton has a rapidity `eta` and a phase `y`, which moves at the velocity ``4 * eta**2``. The
formulas, and their accuracy, are on the manual's page "The simulators of the other systems".
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from .. import _checks
from .._checks import Array
from ..kernels._jit import kernel

__all__ = [
    "bound_states",
    "eigenfunctions",
    "integrate",
    "locate",
    "poisson_gas",
    "regular_gas",
    "sample",
    "tagged_length",
]

Gas = tuple[Array, Array]  # the rapidities and the phases
_SLOWEST, _FASTEST = -4.5, 12  # bounds on the effective velocities, for fillings up to 1
_MOST_NEAR = 200  # solitons in the linear system at one point


def integrate(u: Array, x: Array, t: float | Array, steps: int) -> Array:
    """Solve KdV on the periodic grid `x`, by Runge-Kutta steps that treat the linear term exactly.

    Each row of `u` is a wave of its own, and can have its own `t`.
    """
    k, dt = 2 * np.pi * fft.rfftfreq(x.size, x[1] - x[0]), t / steps
    half, factor = np.exp(0.5j * k**3 * dt), -3j * k * dt
    whole, v = half**2, fft.rfft(u)

    def change(v: Array) -> Array:
        return factor * np.fft.rfft(np.fft.irfft(v, x.size) ** 2)

    for _ in range(steps):
        a = change(v)
        b = change(half * (v + a / 2))
        c = change(half * v + b / 2)
        d = change(whole * v + half * c)
        v = whole * (v + a / 6) + half * (b + c) / 3 + d / 6
    return fft.irfft(v, x.size)


def bound_states(u: Array, x: Array, count: int) -> tuple[Array, Array]:
    """Return the rapidities of the `count` tallest solitons in `u`, tallest first, and their Q."""
    k = 2 * np.pi * fft.rfftfreq(x.size, x[1] - x[0])
    operator = linalg.circulant(fft.irfft(k**2, x.size)) - np.diag(u)
    energy, psi = linalg.eigh(operator, subset_by_index=(0, count - 1))
    if energy[-1] >= 0:
        raise ValueError(f"u holds {np.sum(energy < 0)} solitons, but count is {count}")
    return np.sqrt(-energy), x @ psi**2


def _table(eta: Array, dtype: type = np.float32) -> Array:
    """Return ``log|(eta + eta') / (eta - eta')|`` for all pairs, with zeros on the diagonal."""
    if np.unique(eta).size < eta.size or not np.all(eta > 0):
        raise ValueError("the rapidities must be positive, and no two of them equal")
    table = np.subtract(eta[:, None], eta, out=np.empty((eta.size, eta.size), dtype))
    np.fill_diagonal(table, eta)
    np.divide(2 * eta[:, None].astype(dtype), table, out=table)  # in place, for speed
    table -= 1
    return np.log(np.abs(table, out=table), out=table)


def eigenfunctions(eta: Array, y: Array, grid: Array, flip: bool = True) -> Array:
    """Return the squared eigenfunctions [point of the grid, soliton].

    Without `flip` this is the textbook's linear system, which loses its digits for many solitons.
    """
    table, e, psi = _table(eta, float), np.ones(eta.size), []
    for x in grid:
        while (h := e * (eta * (y - x) - table @ e / 2)).min() < 0 and flip:
            e[h.argmin()] *= -1
        g, k = np.sqrt(2 * eta) * np.exp(-h), e * eta
        psi.append(np.linalg.solve(np.diag(e) + np.outer(g, g) / np.add.outer(k, k), g))
    return np.square(psi)


def locate(
    eta: Array, y: Array, left: float, right: float, cutoff: float = 8.0, spacing: float = 1.25
) -> Array:
    """Return the positions Q of the solitons between `left` and `right`, and NaN for the rest.

    It sums `eigenfunctions` over a grid with this `spacing`, and leaves out at each point the
    solitons whose amplitude there is below ``exp(-cutoff)``.
    """
    return _locate(eta, y, _table(eta), np.arange(left, right, spacing, dtype=float), cutoff)


def _locate(eta: Array, y: Array, table: Array, grid: Array, cutoff: float = 8.0) -> Array:
    bracket = eta * y - table @ np.full(eta.size, 0.5, table.dtype)  # h, at x = 0 and all e = +1
    norm, moment = _sweep(np.asarray(eta, float), bracket, table, grid, float(cutoff))
    return moment / np.where((grid[1] - grid[0]) * norm > 0.5, norm, np.nan)


@kernel
def _sweep(
    eta: Array, bracket: Array, table: Array, grid: Array, cutoff: float
) -> tuple[Array, ...]:
    """Return the sums of psi**2 and of x psi**2 over the points x of the grid."""
    e, norm, moment = np.ones(eta.size), np.zeros(eta.size), np.zeros(eta.size)
    watched, near = np.empty(eta.size, np.uint64), np.empty(eta.size, np.uint64)
    k, psi, matrix = np.empty(eta.size), np.empty(eta.size), np.empty((_MOST_NEAR, _MOST_NEAR))
    until, watching = -np.inf, 0
    for x in grid:
        while True:
            if x > until:  # list those that can come near before then, if no sign flips
                until, watching = x + 8, 0
                for i in range(eta.size):
                    if e[i] * (bracket[i] - eta[i] * x) < cutoff + 8 * eta[i]:
                        watched[watching] = i
                        watching += 1
            count, lowest, worst = 0, 0.0, -1
            for i in watched[:watching]:
                h = e[i] * (bracket[i] - eta[i] * x)
                near[count], psi[count] = i, h
                count += h < cutoff
                if h < lowest:
                    lowest, worst = h, int(np.int64(i))
            if worst < 0:
                break
            sign = e[worst] = -e[worst]
            for i in range(eta.size):
                bracket[i] -= sign * table[worst, i]
            until = -np.inf

        # Solve the linear system of the near ones, by elimination without pivoting.
        if count > _MOST_NEAR:
            raise ValueError("the gas is too dense: too many solitons overlap at one point")
        for i in range(count):
            k[i], psi[i] = e[near[i]] * eta[near[i]], np.sqrt(2 * eta[near[i]]) * np.exp(-psi[i])
            for j in range(i + 1):
                matrix[j, i] = psi[i] * psi[j] / (k[i] + k[j])
            matrix[i, i] += e[near[i]]
        for i in range(count):
            for j in range(i + 1, count):
                factor = matrix[i, j] / matrix[i, i]
                psi[j] -= factor * psi[i]
                for m in range(np.uint64(j), np.uint64(count)):
                    matrix[j, m] -= factor * matrix[i, m]
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                psi[i] -= matrix[i, j] * psi[j]
            psi[i] /= matrix[i, i]
            norm[near[i]] += psi[i] ** 2
            moment[near[i]] += x * psi[i] ** 2
    return norm, moment


def poisson_gas(rng: np.random.Generator, filling: float, Y: float) -> Gas:
    """Draw independent solitons with -Y < y < Y, and with rapidities between 0.5 and 1.5."""
    N = rng.poisson(2 * Y * filling)
    return rng.uniform(0.5, 1.5, N), rng.uniform(-Y, Y, N)


def regular_gas(rng: np.random.Generator, filling: float, Y: float, age: float) -> Gas:
    """Draw a gas like `poisson_gas`, but whose phases were evenly spaced at the time ``-age``."""
    y = np.arange(-Y - 9 * age + rng.uniform(0, 1 / filling), Y, 1 / filling)
    eta = rng.uniform(0.5, 1.5, y.size)
    y += 4 * eta**2 * age
    return eta[np.abs(y) < Y], y[np.abs(y) < Y]


def _half_range(filling: float, t: float) -> float:
    """Return the bound Y on the phases of a gas that is followed for a time `t`."""
    if not 0.05 <= filling <= 1:
        raise ValueError(f"filling must lie between 0.05 and 1, got {filling}")
    return (300 + 12 * _checks.positive("t", t)) / np.sqrt(filling)


@functools.cache
def tagged_length(filling: float, t: float) -> float:
    """Return the length in the middle of a `sample` in which no soliton feels the ends."""
    Y = _half_range(filling, t)
    eta, y = poisson_gas(np.random.default_rng(0), filling, Y)  # a trial, to see where a gas ends
    end = np.nanmin(np.abs(locate(eta, y, -3 * Y, 3 * Y)[np.abs(y) > Y - 25 / filling]))
    return 2 * (end - (_FASTEST - _SLOWEST) * t / 2 - 5 * np.sqrt(Y))


def sample(
    rng: np.random.Generator,
    filling: float,
    t: float,
    ensemble: Callable[..., Gas] = poisson_gas,
    **options: float,
) -> tuple[Array, Array]:
    """Follow the solitons in the `tagged_length` of ``ensemble(rng, filling, Y, **options)``.

    Return their rapidities, and their steps from -t/2 to 0 and from 0 to t/2, padded with NaN.
    """
    Y, length = _half_range(filling, t), tagged_length(filling, t)
    eta, y = ensemble(rng, filling, Y, **options)
    table, reach, Q = _table(eta), length / 2 + 50 + 2 * t**0.5, []
    for time in (-t / 2, 0, t / 2):
        behind, ahead = sorted([_SLOWEST * time, _FASTEST * time])
        grid = np.arange(behind - reach, ahead + reach, 1.25)
        Q.append(_locate(eta, y + 4 * eta**2 * time, table, grid))
    tagged = np.vstack([eta, np.diff(Q, axis=0)])[:, np.abs(Q[1]) < length / 2]
    padded = np.full((3, round(3 * Y * filling)), np.nan)
    if not np.isfinite(tagged).all() or tagged.size > padded.size:
        raise ValueError("the ensemble must have this filling, and rapidities from 0.5 to 1.5")
    padded[:, : tagged.shape[1]] = tagged
    return padded[0], padded[1:]
