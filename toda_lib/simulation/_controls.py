"""Control variates: the part of the noise that the long waves of a sample explain.

A displacement is nearly a linear function of the stretch and the charges along the chain, halfway
through its lag. That function is fitted to other samples. The variance of the fit is known exactly
in a thermal state, so what a sample has in excess of it is noise, and has mean zero.

Time reversal and reflection together leave a displacement as it is, so its response to a feature
is even in their distance. The regressors are therefore the features, smoothed over one cell, at
0, 1, ... `TAPS` - 1 cells to either side of the track.
"""

import math
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
import scipy
from numpy.typing import NDArray

from .._checks import Array, Indices
from ..kernels import _progress
from ..kernels._jit import kernel
from ..kernels._machine import one_blas_thread
from ..kernels._simd import load, store
from ..runs._tally import GROUPS, Estimates
from ..states._homogeneous import Thermal
from ._estimators import DX, PARTICLES, Binned, Controls, Paths, Sums, V
from ._features import DEGREE, FEATURES, features, spectrum
from ._flow import Recording
from ._plan import Plan

TAPS = 12
REGRESSORS = TAPS * FEATURES
GRAM_SHAPE = 2 * TAPS - 1, FEATURES, FEATURES

Modes = NDArray[np.complex128]  # the Fourier coefficients of the features, over (k, feature)


def modes_of(state: Thermal, p: Array, r: Array, count: int) -> Modes:
    """The features of a ring in Fourier space, for the lowest `count` wave numbers."""
    modes = scipy.fft.rfft(features(state, p, r), norm="forward")[:, :count]
    modes[0] *= _half_site(p.size)[:count]
    return np.ascontiguousarray(modes.T)


@lru_cache(maxsize=4)
def _half_site(N: int) -> Modes:
    return np.exp(-1j * np.pi * np.fft.rfftfreq(N))


class Waves(NamedTuple):
    """The wave numbers that a ring of `N` sites resolves when it is cut into so many `cells`."""

    N: int
    cells: int

    @classmethod
    def for_lag(cls, state: Thermal, N: int, lag: float) -> "Waves":
        """Cells such that the taps span the distance that signals cover in this lag."""
        # Two static estimates of the top speed: of a harmonic chain, and of a dilute gas.
        harmonic = 1.3 * math.sqrt(state.P / state.beta)
        dilute = 2.5 / math.sqrt(state.beta * scipy.special.polygamma(1, state.P))
        reach = min(harmonic, dilute) * lag + DEGREE
        cells = scipy.fft.next_fast_len(math.ceil(N * TAPS / reach), real=True)
        return cls(N, min(cells, N))

    @property
    def size(self) -> int:
        """The number of wave numbers, from zero upwards."""
        return (self.cells + 1) // 2

    def regressors(self, modes: Modes) -> Array:
        """The regressors over (cell, regressor), made up for being read at the nearest cell."""
        blur = np.sinc(np.arange(self.size) / self.cells) if self.cells < self.N else np.ones(1)
        field = np.fft.irfft(modes[: self.size] / blur[:, None], self.cells, 0, norm="forward")
        return _taps(np.ascontiguousarray(field)).reshape(self.cells, REGRESSORS)

    def moments(self, power: Array) -> Array:
        """From the `power` over (k, feature, feature), the correlations over distance in cells."""
        n, distance = np.arange(self.size), np.arange(GRAM_SHAPE[0])
        weights = np.where(n > 0, 2, 1) * np.cos(2 * np.pi / self.cells * np.outer(distance, n))
        return np.tensordot(weights, power, 1)

    def exact_moments(self, P: float) -> Array:
        """The mean of `moments` in the thermal state."""
        k = 2 * np.pi / self.N * np.arange(self.size, dtype=float)
        return self.moments(spectrum(P, k)) / self.N


@kernel
def _taps(field: Array) -> Array:
    """From `field` over (cell, feature), its means to either side, over (cell, tap, feature)."""
    cells = len(field)
    taps = np.empty((cells, TAPS, FEATURES))
    for cell in range(cells):
        right = left = cell
        for tap in range(TAPS):
            both = load(field, right * FEATURES, FEATURES) + load(field, left * FEATURES, FEATURES)
            store(taps, (cell * TAPS + tap) * FEATURES, 0.5 * both)
            right = right + 1 if right + 1 < cells else 0
            left = left - 1 if left > 0 else cells - 1
    return taps


def gram(moments: Array) -> Array:
    """The mean products of the regressors, from `Waves.moments` in the last three axes."""
    a, b = np.indices((TAPS, TAPS))
    blocks = (moments[..., abs(a - b), :, :] + moments[..., a + b, :, :]) / 2
    return blocks.swapaxes(-3, -2).reshape(*moments.shape[:-3], REGRESSORS, REGRESSORS)


# What one sample adds to the sums

FOLDS = 4  # the groups of each fold are corrected by a fit to the other folds
# What is multiplied by the regressors. The last two serve to take out the drift afterwards.
OF_DX, OF_V, OF_ONE, OF_U = range(4)
TARGETS = 4
_MOST_TRAINING_PAIRS = 6  # for each sample and lag
_LONGEST_RUN = 32  # tracks, whose regressors fit in the first cache


class WaveSums(NamedTuple):
    """The parts of the table "waves", as views. Its rows are the lags but the first."""

    mean: Array  # of each feature
    moments: Array  # see `Waves.moments`
    training_moments: Array  # the same for those pairs of times that the fit learns from

    @classmethod
    def of(cls, table: Array) -> "WaveSums":
        mean, *moments = np.split(table, [FEATURES, FEATURES + math.prod(GRAM_SHAPE)], axis=-1)
        return cls(mean, *(each.reshape(*table.shape[:-1], *GRAM_SHAPE) for each in moments))


def responses_in(table: Array) -> Array:
    """The table "responses" as a view, over (..., row, kind, lag, target, regressor)."""
    return table.reshape(*table.shape[:-1], 2, -1, TARGETS, REGRESSORS)


def control_shapes(plan: Plan) -> dict[str, tuple[int, int, int]]:
    """The groups, rows and columns of the two tables."""
    lags = plan.lags.size - 1
    return {
        "waves": (GROUPS, lags, FEATURES + 2 * math.prod(GRAM_SHAPE)),
        "responses": (FOLDS, plan.bins + 2, 2 * lags * TARGETS * REGRESSORS),
    }


def waves_of(plan: Plan) -> list[Waves]:
    """The waves for each lag but the first."""
    state = cast(Thermal, plan.state)
    return [Waves.for_lag(state, plan.N, lag * plan.tick) for lag in plan.lags[1:]]


class _Pairs(NamedTuple):
    """All pairs of times that are a lag apart."""

    lag: Indices  # counted from the first that is not zero
    first: Indices
    second: Indices
    middle: Indices  # in half ticks
    is_training: Array  # whether the fit learns from this pair


def _pairs(plan: Plan) -> _Pairs:
    later, times = plan.later[1:], plan.times
    lag, first = np.nonzero(later >= 0)
    second = later[lag, first]
    # Pairs that overlap by more than half add little that is new.
    number, offset = np.divmod(times[first], np.maximum(plan.lags[1:][lag] // 2, 1))
    is_training = (offset == 0) & (number < _MOST_TRAINING_PAIRS)
    return _Pairs(lag, first, second, times[first] + times[second], is_training)


def blank_recording(plan: Plan) -> Recording:
    """Room for the chain halfway through each pair of times."""
    return Recording.blank(np.unique(_pairs(plan).middle) / 2 * plan.tick, plan.N)


def control_sums(plan: Plan, all_paths: list[Paths], recording: Recording) -> dict[str, Array]:
    """The two tables of one sample. Each is a mean over its pairs of times."""
    tables = {name: np.zeros(shape[1:]) for name, shape in control_shapes(plan).items()}
    sums, responses = WaveSums.of(tables["waves"]), responses_in(tables["responses"])
    state = cast(Thermal, plan.state)
    waves, pairs = waves_of(plan), _pairs(plan)
    share = 1 / np.bincount(pairs.lag)
    training_share = 1 / np.bincount(pairs.lag, pairs.is_training)
    powers = [np.zeros((2, each.size, FEATURES, FEATURES)) for each in waves]  # others, training

    for moment, middle in enumerate(np.unique(pairs.middle)):
        _progress.report()
        here = np.flatnonzero(pairs.middle == middle)
        count = max(waves[lag].size for lag in pairs.lag[here])
        modes = modes_of(state, recording.p[moment], recording.r[moment], count)
        for pair in here:
            lag, first, second, _, is_training = (column[pair] for column in pairs)
            sums.mean[lag] += share[lag] * modes[0].real
            _add_power(powers[lag][int(is_training)], modes)
            if not is_training:
                continue
            regressors = waves[lag].regressors(training_share[lag] * modes[: waves[lag].size])
            for paths in all_paths:
                site = (paths.site[first] + paths.site[second]) / 2
                cell = np.rint(site * (waves[lag].cells / plan.N)).astype(np.intp)
                dx = paths.x[second] - paths.x[first]
                v = (paths.v[second] + paths.v[first]) / 2
                targets = dx, v, np.ones(plan.N), paths.u
                _add_responses(responses, paths.row, paths.kind, lag, targets, cell, regressors)

    for lag, (others, training) in enumerate(powers):
        moments = waves[lag].moments(training)
        sums.training_moments[lag] = training_share[lag] * moments
        if share[lag] < training_share[lag]:
            moments += waves[lag].moments(others)
        sums.moments[lag] = share[lag] * moments
    return tables


@kernel
def _add_power(power: Array, modes: Modes) -> None:
    for k in range(len(power)):
        for a in range(FEATURES):
            one = modes[k, a]
            for b in range(FEATURES):
                power[k, a, b] += one.real * modes[k, b].real + one.imag * modes[k, b].imag


@kernel
def _add_responses(
    responses: Array,
    row: Indices,
    kind: int,
    lag: int,
    targets: tuple[Array, ...],
    cell: Indices,
    regressors: Array,
) -> None:
    """Add, for every track, each target times the regressors in its cell.

    A run of tracks shares a row, so a part of that row's sums stays in registers meanwhile.
    """
    dx, v, one, u = targets
    origin, stop = cell % len(regressors) * REGRESSORS, 0
    while stop < row.size:
        first = stop
        while stop < min(first + _LONGEST_RUN, row.size) and row[stop] == row[first]:
            stop += 1
        sums = responses[row[first], kind, lag]
        for part in range(0, REGRESSORS, TAPS):
            of_dx, of_v = load(sums[OF_DX], part, TAPS), load(sums[OF_V], part, TAPS)
            of_one, of_u = load(sums[OF_ONE], part, TAPS), load(sums[OF_U], part, TAPS)
            for alpha in range(np.uintp(first), np.uintp(stop)):
                here = load(regressors, origin[alpha] + part, TAPS)
                of_dx += dx[alpha] * here
                of_v += v[alpha] * here
                of_one += one[alpha] * here
                of_u += u[alpha] * here
            for target, total in enumerate((of_dx, of_v, of_one, of_u)):
                store(sums[target], part, total)


# The fit, and the correction of each group

_FEWEST_TRACKS = 2 * REGRESSORS  # in a bin, to learn from
_FEWEST_CELLS = 4 * REGRESSORS
# A charge is used once a run has enough sites to meet the rapidities that make up its variance.
_SITES_FOR_DEGREE = {2: 0, 4: 20_000, DEGREE: 250_000}
_RIDGE = 2e-4
_TOTALS = [0, 1, 2, 4]  # the features whose totals over the ring serve as linear controls
_FEWEST_GROUPS = 32  # to fit those


def fewest_samples(plan: Plan) -> int:
    """The samples from which the controls are used, or 0 if there are none."""
    if not plan.controls:
        return 0
    needed = _FEWEST_CELLS / waves_of(plan)[-1].cells * FOLDS / (FOLDS - 1)
    return max(2 * FOLDS, int(needed) + 1)


@one_blas_thread()
def corrections(plan: Plan, tables: dict[str, Array], R: int) -> Array:
    """The sums of the `Controls`, over (group, control, row, kind, lag)."""
    groups = np.arange(min(R, GROUPS))
    sums, waves = tables["sums"], WaveSums.of(tables["waves"])
    samples = np.array([Sums.of(table).tracks[PARTICLES] for table in sums]) / plan.N
    result = np.zeros((groups.size, len(Controls._fields), plan.bins + 2, 2, plan.lags.size))
    exact = [gram(each.exact_moments(cast(Thermal, plan.state).P)) for each in waves_of(plan)]
    degree = max(n for n, sites in _SITES_FOR_DEGREE.items() if sites <= plan.N * R)
    bases = [_orthonormal_basis(matrix, degree) for matrix in exact]

    for fold in range(FOLDS):
        ours, others = groups[groups % FOLDS == fold], groups[groups % FOLDS != fold]
        training_sums = np.delete(tables["responses"], fold, axis=0).sum(axis=0)
        rows, responses = _mean_responses(sums[others].sum(axis=0), responses_in(training_sums))
        for lag, basis in enumerate(bases):
            seen = gram(waves.training_moments[others, lag].sum(axis=0)) / samples[others].sum()
            of_dx, of_v = _fit(responses[..., lag, :], seen, basis)
            for group in ours:
                mean = np.tile(waves.mean[group, lag], TAPS)
                excess = of_dx @ (gram(waves.moments[group, lag]) - samples[group] * exact[lag])
                result[group, ..., lag + 1][:, rows] = Controls(
                    dx=of_dx @ mean,
                    v=of_v @ mean,
                    dx_dx=np.vecdot(excess, of_dx),
                    dx_v=np.vecdot(excess, of_v),
                )
    return result


def _mean_responses(table: Array, responses: Array) -> tuple[Indices, Array]:
    """The rows with enough tracks, and there the covariances of dx and v with the regressors."""
    count, binned = Sums.of(table).tracks, Binned(table)
    rows = np.flatnonzero(count[: PARTICLES + 1] >= _FEWEST_TRACKS)
    means = responses[rows] / count[rows, None, None, None, None]
    about_drift = []
    for moment, target in ((DX, OF_DX), (V, OF_V)):
        offset, slope = (part[rows, :, 1:, None] for part in binned.drift(moment))
        drift = offset * means[..., OF_ONE, :] + slope * means[..., OF_U, :]
        about_drift.append(means[..., target, :] - drift)
    return rows, np.array(about_drift)


def _orthonormal_basis(exact: Array, degree: int) -> Array:
    """Combinations of the regressors with unit covariance, less those that nearly vanish."""
    scale = (np.arange(REGRESSORS) % FEATURES <= degree) / np.sqrt(exact.diagonal())
    variances, vectors = np.linalg.eigh(scale[:, None] * exact * scale)
    kept = variances > 1e-11 * variances[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(variances[kept])


def _fit(responses: Array, seen: Array, basis: Array) -> Array:
    """The coefficients of least squares, given the products of the regressors that were `seen`."""
    normal = basis.T @ seen @ basis + _RIDGE * np.eye(basis.shape[1])
    return responses @ (basis @ np.linalg.solve(normal, basis.T))


def without_totals(estimates: Estimates, waves: Array, R: int) -> Estimates:
    """Take out of estimates and their copies what is linear in the ring's conserved totals.

    A ring that happens to be hot or dense has other diffusion constants, by a fraction of order
    N^(-1/2). Each group is corrected with the slopes that all other groups give.
    """
    groups = min(R, GROUPS)
    if groups < _FEWEST_GROUPS:
        return estimates
    totals = WaveSums.of(waves).mean[:groups, 0][:, _TOTALS]
    design = np.column_stack([totals / totals.std(axis=0), np.ones(groups)])
    # Each copy lacks one group's share. Row g of `hat` finds the linear part of that share.
    hat = np.zeros((groups, groups))
    for group in range(groups):
        others = np.arange(groups) != group
        hat[group, others] = -design[group, :-1] @ np.linalg.pinv(design[others])[:-1]
    corrected = {}
    for name, (value, copies) in estimates.items():
        share = np.nan_to_num(np.tensordot(hat, copies, 1))
        total = share.sum(axis=0)
        corrected[name] = value - total * (1 - 1 / groups), copies - (total - share)
    return corrected
