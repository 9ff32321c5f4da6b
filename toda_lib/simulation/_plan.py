"""The plan of a measurement: its parameters, how they are chosen, and when they will not do.

The scales of the state set the defaults and the automatic choices, and tell when to warn.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._checks import Array, Indices
from ..runs._run import checked_seed
from ..runs._tally import standard_error
from ..states._chain import Chain
from ..states._homogeneous import Thermal
from ..states._own import AnyState, OwnState, attrs_of, state_of
from ._flow import flow_seconds, raw_particles
from ._quasiparticles import tracking_seconds
from ._scales import WIDEST_BY_DEFAULT, scales_of
from ._track import checked_method

PARTICLES_ALONE = "particles"  # the method that follows no eigenvector, and has no bins

_LADDER = (0, 1, 2, 4, 8, 16, 32, 64)  # the default lags, in units of t_max / 64
_MOST_LAGS = 4096
_FEWEST_FOR_CONTROLS = 32  # sites, so that no two charges overlap at both their ends


@dataclass(frozen=True)
class Plan:
    """All that decides the numbers of each sample. A `lag_step` or `dt` of 0 means the default."""

    state: AnyState
    N: int
    t_max: float
    lag_step: float
    duration: float
    bin_width: float
    first_bin: int
    bins: int
    seed: int
    method: str
    dt: float
    controls: int = 0
    age: float = 0.0

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "Plan":
        """The plan of a stored run."""
        names = [field.name for field in fields(cls)[1:]]
        plan = cls(state_of(attrs), **{name: attrs[name] for name in names if name in attrs})
        if plan.controls and not isinstance(plan.state, Thermal):  # possible before format 4
            raise ValueError(f"this run of {plan.state} has used the controls of a Thermal state")
        return plan

    def attrs(self) -> dict[str, Any]:
        """The parameters as attributes of a Dataset."""
        rest = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return attrs_of(self.state) | rest

    @property
    def w(self) -> Array:
        """The centres of the bins."""
        return _checks.as_typed((self.first_bin + 0.5 + np.arange(self.bins)) * self.bin_width)

    @property
    def tick(self) -> float:
        """The unit of which all times and lags are multiples."""
        return self.lag_step or self.t_max / _LADDER[-1]

    @property
    def lags(self) -> Indices:
        """The lags in ticks."""
        if self.lag_step:
            return np.arange(round(self.t_max / self.tick) + 1)
        return np.array(_LADDER)

    @property
    def half(self) -> int:
        """The index of the lag t_max / 2."""
        return int(np.searchsorted(self.lags, self.lags[-1] // 2))

    @property
    def origins(self) -> Indices | None:
        """The ticks from which all lags are counted, or None if any observed time will do.

        A state of the user's own may be ageing. If its lags had different origins, the difference
        of two variances, which is a diffusion constant, would compare fluids of different ages.
        """
        if not isinstance(self.state, OwnState):
            return None
        last = round((self.duration - self.t_max) / self.tick)
        return np.arange(0, last + 1, 1 if self.lag_step else _LADDER[-1])

    @property
    def times(self) -> Indices:
        """The times at which a sample is observed, in ticks since its `age`."""
        end = round(self.duration / self.tick)
        if self.lag_step:
            return np.arange(end + 1)
        if (origins := self.origins) is not None:
            return np.unique(origins[:, None] + self.lags)
        return np.union1d(self.lags, np.arange(0, end + 1, _LADDER[-2]))

    @property
    def later(self) -> Indices:
        """Over (lag, time): the index of the time one lag later, or -1 if there is none."""
        times, origins = self.times, self.origins
        wanted = times + self.lags[:, None]
        found = np.searchsorted(times, wanted).clip(max=times.size - 1)
        is_origin = True if origins is None else np.isin(times, origins)
        return np.where((times[found] == wanted) & is_origin, found, -1)

    @property
    def observations(self) -> float:
        """About the number of `times`, which may be too many to list."""
        each = len(_LADDER) - 1 if isinstance(self.state, OwnState) else 2
        return self.duration / (self.lag_step or self.t_max / each) + len(_LADDER)

    @property
    def horizon(self) -> float:
        """The time within which no signals may lap each other. An own state remembers its start."""
        return self.age + (self.duration if isinstance(self.state, OwnState) else self.t_max)

    @property
    def sample_bytes(self) -> float:
        """The memory that one sample in progress needs."""
        return self.N * ((72 + 32 * self.controls) * self.observations + 800) + (
            96 * self.N**2 if self.method == "rk4" else 0
        )


def make_plan(
    state: AnyState,
    *,
    N: int | None = None,
    t_max: float = 40.0,
    seed: int | None = None,
    bin_width: float = 0.05,
    lag_step: float | None = None,
    duration: float | None = None,
    method: str = "fast",
    dt: float | None = None,
    controls: bool = False,
    age: float = 0.0,
    is_fitted: bool = False,
) -> Plan:
    """Check the arguments of `measure`, and choose those that are None.

    If `t_max` `is_fitted`, it is long. A new sample is then worth more than a longer or larger one.
    """
    t_max = _checks.positive("t_max", t_max)
    bin_width = _checks.positive("bin_width", bin_width)
    method, dt = checked_method(method, dt, others=(PARTICLES_ALONE,))
    seed = checked_seed(seed)
    lag_step, duration = _sampling(state, t_max, lag_step, duration, age, is_fitted)
    if N is not None:
        N = _checks.integer("N", N, 3)
    if controls and not isinstance(state, Thermal):
        raise ValueError(
            "controls need the exact covariance of the charges, which is known only for a "
            f"Thermal state as the library samples it, got {state}"
        )
    if controls and N is not None and N < _FEWEST_FOR_CONTROLS:
        raise ValueError(f"controls need a ring of N >= {_FEWEST_FOR_CONTROLS}, got {N}")
    scales = scales_of(state)
    has_bins = method != PARTICLES_ALONE
    if has_bins:
        _require_localised(state)
    first_bin = math.floor(scales.lowest / bin_width + 1e-9)
    bins = math.ceil(scales.highest / bin_width - 1e-9) - first_bin if has_bins else 0
    plan = Plan(
        state=state,
        N=N or 500,
        t_max=t_max,
        lag_step=lag_step,
        duration=duration,
        bin_width=bin_width,
        first_bin=first_bin,
        bins=bins,
        seed=seed,
        method=method,
        dt=dt or 0.0,
        controls=int(bool(controls)),
        age=age,
    )
    return plan if N or method == "rk4" else replace(plan, N=_default_ring(plan, is_fitted))


def checked_age(state: AnyState, age: float | None) -> float:
    """The time for which each sample is evolved before it is measured."""
    if age is None and isinstance(state, OwnState):
        raise ValueError(
            f"age must be given for {state}, since nothing tells whether it is stationary. Each "
            "sample is evolved for that time before it is measured: pass age=0 for the fluid as it "
            "is drawn, or ten times t_max or more for the fluid to which it relaxes"
        )
    if (age := _checks.finite("age", 0 if age is None else age)) < 0:
        raise ValueError(f"age must not be negative, got {age:g}")
    return age


def aged(chain: Chain, age: float) -> Chain:
    """The ring `chain` after the time `age`."""
    if not age:
        return chain
    _, p, r = raw_particles(chain, np.array([age]))
    return Chain(r[0], p[0])


def shortest_ring(state: AnyState, time: float) -> float:
    """The sites of a ring on which the fastest signals just lap each other within `time`."""
    return 2 * scales_of(state).speed * time


def _default_ring(plan: Plan, is_fitted: bool) -> int:
    """A round number of sites, with room for the signals and for the eigenvectors."""
    state = plan.state
    widest = 120 * scales_of(state).localisation_length if plan.bins or is_fitted else 0
    signals = (1.1 if is_fitted else 2) * shortest_ring(state, plan.t_max)
    least = max(8192, signals, shortest_ring(state, plan.horizon), widest)
    return 1024 * math.ceil(least / 1024) if is_fitted else 2 ** math.ceil(math.log2(least))


def _sampling(
    state: AnyState,
    t_max: float,
    lag_step: float | None,
    duration: float | None,
    age: float,
    is_fitted: bool,
) -> tuple[float, float]:
    """The lag step, reduced until it divides t_max / 2, and the duration in whole strides."""
    step = 0.0
    if not _checks.is_default(lag_step):
        asked = _checks.positive("lag_step", lag_step)
        lags = 2 * math.ceil(t_max / 2 / asked - 1e-9)
        if lags > _MOST_LAGS:
            raise ValueError(f"lag_step = {asked:g} gives {lags:,} lags, over {_MOST_LAGS:,}")
        step = t_max / max(lags, 2)
    is_own = isinstance(state, OwnState)
    stride = step or (t_max if is_own else t_max / 2)
    if duration is None:
        duration = 2 * t_max if is_fitted else min(max(256 * stride, 2 * t_max), 8 * t_max)
        if is_own:  # the time origins stay within a quarter of the age that was asked for
            duration = min(duration, t_max + age / 4 // stride * stride)
    duration = _checks.positive("duration", duration)
    if duration < t_max * (1 - 1e-12):
        raise ValueError(f"duration must be at least t_max = {t_max:g}, got {duration:g}")
    return step, stride * math.ceil(duration / stride - 1e-9)


# Automatic choices

_PILOT_SEED = 2**62 + 1  # so that every run of a state gets the same choice
_TRUSTED_BIAS = 0.15  # below this, the bias falls nearly as 1/t
_TARGET_BIAS = 0.011  # logarithms slow that fall, and make the true bias up to 3 %
_WIDE = 8.0  # sites. With wider eigenvectors, the pilot stops where the fall is slower still
_ROUND = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)

_chosen: dict[tuple[AnyState, float], float] = {}


def fitted_bin_width(state: AnyState) -> float:
    """A round width of about an eighth of the rapidities' standard deviation."""
    width = scales_of(state).spread / 6
    return max(each for each in _round_numbers(width, (1, 2, 5)) if each <= width * 1.001)


def fitted_t_max(state: AnyState, age: float, pilot: Callable[[Plan, int], xr.Dataset]) -> float:
    """Double the lag of a `pilot` run until its bias is moderate, and extrapolate from there."""
    age = age if isinstance(state, OwnState) else 0.0
    if (state, age) not in _chosen:
        _require_localised(state)
        lag = scales_of(state).relaxation_time
        while (bias := _pilot_bias(state, age, lag, pilot)) > _TRUSTED_BIAS:
            lag *= 2
        is_wide = scales_of(state).localisation_length > _WIDE
        target = _TARGET_BIAS / 2 if is_wide else _TARGET_BIAS
        lag *= max(bias / target, 1)
        _chosen[state, age] = min(each for each in _round_numbers(lag, _ROUND) if each >= lag)
    return _chosen[state, age]


def _pilot_bias(
    state: AnyState, age: float, lag: float, pilot: Callable[[Plan, int], xr.Dataset]
) -> float:
    """The relative bias at this lag: of the slowest quasiparticles, or of a particle if larger."""
    is_thermal = isinstance(state, Thermal)
    age = min(age, 16 * lag)  # to such a lag, an older fluid looks the same
    plan = make_plan(
        state,
        t_max=lag,
        seed=_PILOT_SEED,
        bin_width=fitted_bin_width(state),
        lag_step=lag / 4,
        duration=lag + min(age / 4, lag),
        controls=is_thermal,
        age=age,
        is_fitted=True,
    )
    if _sample_seconds(plan) > _SLOW_SAMPLE:
        raise ValueError(
            f"t_max='auto' gives up: {state} needs lags far beyond {lag:.2g}, at which each sample "
            "takes hours. Pass a t_max, and mind the result's diffusion_bias"
        )
    result = pilot(plan, 24 if is_thermal else 64)
    bias, error = _relative_bias(result, "diffusion", _central_bins(result))
    # A particle converges quickly but is noisy, so it counts only beyond its error.
    tagged, tagged_error = _relative_bias(result, "tagged_diffusion")
    return max(abs(bias) + min(error, _TRUSTED_BIAS / 2), abs(tagged) - 2 * tagged_error)


def _round_numbers(value: float, digits: tuple[float, ...]) -> list[float]:
    """These `digits` in the decade of `value`, as a person would type them."""
    return [float(f"{each}e{math.floor(math.log10(value))}") for each in digits]


# Refusals and warnings

_LARGEST_BIAS = 0.08  # of a diffusion constant. The estimate tends to fall a little short
_SIGMAS = 3.4  # for a false alarm in about one run of a thousand
_ALL = slice(None)
_WIDEST_BIN = 2 / 3  # of the standard deviation of the rapidities
_SLOW_SAMPLE = 300.0  # seconds


def _require_localised(state: AnyState) -> None:
    if math.isinf(scales_of(state).localisation_length):
        raise ValueError(
            f"{state} has no localised eigenvectors: a typical one does not decay within "
            f"{WIDEST_BY_DEFAULT:.0f} sites, so it has no position to follow. The chain is too "
            "close to a crystal, and needs more disorder"
        )


def require_feasible(plan: Plan, tally_bytes: int, is_default_ring: bool) -> None:
    """Refuse a plan that does not fit in memory, or whose first sample would never arrive."""
    sample = f"a sample of N = {plan.N:,} and duration = {plan.duration:g}"
    sample += f" after age = {plan.age:g}" * bool(plan.age)
    _checks.fits_in_memory(sample, plan.sample_bytes)
    sums = f"bin_width = {plan.bin_width:g} with {plan.lags.size} lags"
    _checks.fits_in_memory(sums, 2 * tally_bytes)
    _checks.ends_in_time(sample, _sample_seconds(plan))
    is_wide = scales_of(plan.state).localisation_length > WIDEST_BY_DEFAULT
    if is_default_ring and is_wide and plan.method == "fast":
        raise ValueError(f"{_why_slow(plan)}. To go ahead all the same, give N")


class ShortLagWarning(RuntimeWarning):
    """The diffusion constants of a run still change with the lag: its ``t_max`` is too short."""


def _warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    warnings.warn(message, category, stacklevel=4)  # at the caller of `measure`


def warn_of_plan(plan: Plan) -> None:
    """Say what is amiss before the first sample."""
    if (ring := shortest_ring(plan.state, plan.horizon)) > plan.N:
        time = f"t_max = {plan.t_max:g}"
        if plan.horizon > plan.t_max:
            time = f"age = {plan.age:g}, with measurements until {plan.horizon:g},"
        _warn(
            f"{time} is too long for a ring of N = {plan.N}: the fastest signals "
            f"lap each other, which biases the diffusion constants. Use N >= {math.ceil(ring)}"
        )
    if plan.bins and plan.bin_width > _WIDEST_BIN * (spread := scales_of(plan.state).spread):
        _warn(
            f"bin_width = {plan.bin_width:g} is too wide for rapidities with a standard deviation "
            f"of {spread:.2g}: the spread of the drift in a bin passes for diffusion. "
            'Pass bin_width="auto", or --bin-width auto'
        )
    if _sample_seconds(plan) > _SLOW_SAMPLE:
        _warn(_why_slow(plan))


def warn_of_result(plan: Plan, result: xr.Dataset, fewest: int) -> None:
    """Say what a result with replicas says against itself. Controls need the `fewest` samples."""
    parts = {"tagged_diffusion": [_ALL]}
    if plan.bins:  # the whole is less noisy, and the centre converges last
        parts = {"diffusion": [_ALL, _central_bins(result)]} | parts
    changes = []
    for name, selections in parts.items():
        biases = [_relative_bias(result, name, bins) for bins in selections]
        groups = result.sizes["replica"]
        if clear := [abs(bias) for bias, error in biases if _is_clear(bias, error, groups)]:
            changes.append(f"{name} by {max(clear):.0%}")
    if changes:
        _warn(
            f"t_max = {plan.t_max:g} is too short for this state: the last doubling of the lag "
            f'still changed {" and ".join(changes)}. Pass t_max="auto", or --t-max auto',
            ShortLagWarning,
        )
    if fewest > result.attrs["R"]:
        _warn(
            f"R = {result.attrs['R']} samples are too few to learn the controls from, so the "
            f"estimates are the plain ones. Use R >= {fewest}"
        )


def _central_bins(result: xr.Dataset) -> slice:
    """The middle third of the quasiparticles. Theirs are the widest eigenvectors."""
    below = np.nancumsum(result["dos"].values)
    first, last = np.searchsorted(below / below[-1], [1 / 3, 2 / 3])
    return slice(first, last + 1)


def _relative_bias(result: xr.Dataset, name: str, bins: slice = _ALL) -> tuple[float, float]:
    """The bias of a diffusion constant over that constant, within `bins`, and its error."""

    def total(variable: str) -> Array:
        values = result[variable].values
        if "w" not in result[variable].dims:
            return values
        return np.nansum(values[..., bins] * result["dos"].values[bins], axis=-1)

    value = float(total(name))
    if not value > 0:
        return 0.0, math.inf
    error = standard_error(total(f"{name}_bias_replicas"))
    return float(total(f"{name}_bias")) / value, float(error) / value


def _is_clear(bias: float, error: float, groups: int) -> bool:
    """Tell whether a relative bias is large, and no accident."""
    if not abs(bias) > _LARGEST_BIAS or not error > 0:
        return False
    # Few groups give an uncertain error. This turns Student's t into Gaussian sigmas, roughly.
    freedom = groups - 1
    return freedom * math.log1p((bias / error) ** 2 / freedom) > _SIGMAS**2


def _sample_seconds(plan: Plan) -> float:
    """Roughly the time that one sample takes."""
    scales = scales_of(plan.state)
    phase = plan.duration * 2 * scales.spread
    return flow_seconds(plan.N, plan.age * 2 * scales.spread) + tracking_seconds(
        plan.N, scales.localisation_length, plan.observations, phase, plan.method
    )


def _why_slow(plan: Plan) -> str:
    seconds, width = _sample_seconds(plan), scales_of(plan.state).localisation_length
    time = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    return (
        f"each sample will take some {time}: it has N = {plan.N:,} particles, duration = "
        f"{plan.duration:g}, age = {plan.age:g} and eigenvectors that decay over {width:,.0f} "
        'sites. Lower N, these times or the pressure, or use method="particles"'
    )
