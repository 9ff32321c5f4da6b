"""`measure`: fix a plan, simulate its samples, and summarise their sums."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
import xarray as xr

from .. import _checks
from ..runs._identity import parameter_differences, sampler_difference
from ..runs._run import MOST_SAMPLES, Output, opened, run
from ..runs._tally import GROUPS, Estimate, Rows, Sample, Tally, as_result, leave_one_out, stream
from ..runs._workers import Execution
from ..states._own import attrs_of, measurable
from . import _controls, _estimators, _plan
from ._estimators import OUTLIERS, VARIABLES, Sums
from ._flow import raw_particles
from ._plan import PARTICLES_ALONE, Plan
from ._track import raw_tracks


def measure(
    state: Any,
    N: int | None = None,
    R: int = 200,
    t_max: float | Literal["auto"] = 40.0,
    seed: int | None = None,
    *,
    bin_width: float | Literal["auto"] = 0.05,
    lag_step: float | None = None,
    duration: float | None = None,
    replicas: bool = False,
    method: str = "fast",
    dt: float | None = None,
    workers: int | None = None,
    progress: bool = True,
    executor: Any = None,
    output: Output = None,
    controls: bool = False,
    age: float | None = None,
    assume_same: bool = False,
) -> xr.Dataset:
    r"""Measure the density of states, velocities and diffusion constants of a state.

    The correlation is Eq. (55) of Chahal et al., arXiv:2606.15131, and the running constant their
    Eq. (56). It warns if the lags are clearly too short, the bins too wide or the ring too small.

    Parameters
    ----------
    state : Thermal, GGE or any object with a method ``sample(N, seed)``
        A state of your own must be uniform along the chain, and needs an `age`. Its method returns
        a closed `Chain`, and takes all its randomness from ``np.random.default_rng(seed)``.
    N : int, optional
        Particles on the ring. By default at least 8192, and more where `t_max`, `age` or the width
        of the eigenvectors calls for it.
    R : int
        Independent samples, at least 2. The error bars are themselves uncertain by
        :math:`1/\sqrt{2\min(R, 64)}`.
    t_max : float or "auto"
        The longest lag. A diffusion constant is the running one, averaged over the lags from
        ``t_max / 2`` to ``t_max``. With "auto", short pilot runs find a lag at which ``diffusion``
        and ``tagged_diffusion`` are within 3 % of their limits.
    seed : int, optional
        Drawn at random, and recorded in the result, if not given.
    bin_width : float or "auto"
        The width of the bins in :math:`w`. With "auto", some 30 bins cover the bulk of the DOS.
    lag_step : float, optional
        Sample evenly at this step, reduced until it divides ``t_max / 2``. Use it to plot
        correlations. The default lags are 0, ``t_max / 64``, ``t_max / 32``, ..., ``t_max``,
        which is much cheaper and gives the diffusion constants as well.
    duration : float, optional
        How long each sample runs, to average over time origins: by default ``8 * t_max``, or
        less with a fine `lag_step`, and ``2 * t_max`` if that is "auto". For a state of your own,
        all lags share their origins, which by default lie between `age` and ``1.25 * age``.
    replicas : bool
        Also return ``<name>_replicas``, the estimates with one group of samples left out, which
        `jackknife` needs.
    method, dt
        As in `track`. With ``method="particles"`` no eigenvector is followed, which is quicker,
        and the result has only the variables of the tagged particle.
    workers : int, optional
        Threads to use: by default one for each core, and never more than fit in memory. With an
        `executor`, the number of its workers to keep busy: by default all.
    progress : bool
        Show a progress bar.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to simulate, in place of local threads. It is left open. The numbers for a seed are
        the same with any executor and any number of workers.
    output : path, optional
        A netCDF file in which the run saves itself every 20 s, and when it ends or is interrupted.
        If the file exists, the run continues from it up to `R` samples, and takes from it the
        `seed`, `N` and `duration` that are not given. All other parameters must match the file's.
    controls : bool
        Remove the noise that long waves cause in the variances, the running constants and the
        diffusion constants, by control variates. It gains most at long lags, and for averages over
        bins. The state must be `Thermal`.
    age : float, optional
        Each sample is evolved for this time before it is measured. After a quench, the diffusion
        constants are those of a GGE only if it is ten times `t_max` or more.
    assume_same : bool
        Extend the `output` although a state of your own no longer repeats the file's probes.

    Returns
    -------
    xarray.Dataset
        Each variable has a standard error ``<name>_err``. Empty bins hold NaN, and all parameters
        are in ``attrs``.

        ``dos``, ``effective_velocity``, ``eigenvector_velocity``
            Over the bin centres ``w``.
        ``diffusion``, ``eigenvector_diffusion``, ``tagged_diffusion``
            Of quasiparticles and eigenvectors over ``w``, and of a particle.
        ``diffusion_bias``, ``eigenvector_diffusion_bias``, ``tagged_diffusion_bias``
            A rough estimate of how far the finite lag leaves each of these above its limit: the
            same constant for half of `t_max`, less this one.
        ``running_diffusion``, ``running_eigenvector_diffusion``, ``running_tagged_diffusion``
            The constants over ``lag``: the integral of the correlation up to that lag.
        ``correlation``, ``eigenvector_correlation``, ``tagged_correlation``
            The truncated velocity autocorrelations, over ``lag``.
        ``variance``, ``eigenvector_variance``, ``tagged_variance``
            The variance of the displacement, over ``lag``.

    Examples
    --------
    >>> import toda_lib as toda
    >>> run = toda.measure(toda.Thermal(1, 1), N=1024, R=16, seed=0, progress=False)
    >>> bool(abs(run.tagged_diffusion - 0.606) < 5 * run.tagged_diffusion_err)
    True
    """
    how, R = Execution(workers, executor, progress), _checks.integer("R", R, 2, MOST_SAMPLES)
    state = measurable(state, how)
    age = _plan.checked_age(state, age)
    with opened(output) as file:
        stored = file.parameters_of("measure") if file else None
        found = sampler_difference(stored, attrs_of(state)) if stored and not assume_same else ""
        if file and found:
            raise ValueError(
                f"{file.label} holds a run of another state: {found}. Choose another output, or "
                "pass assume_same=True to extend this one all the same"
            )
        if _is_auto("bin_width", bin_width):
            bin_width = _plan.fitted_bin_width(state)
        if stored and N is None:
            N = stored["N"]
        if is_fitted := _is_auto("t_max", t_max):
            t_max = _plan.fitted_t_max(state, age, partial(_pilot, how))
        plan = _plan.make_plan(
            state,
            N=N,
            t_max=cast(float, t_max),
            seed=seed,
            bin_width=cast(float, bin_width),
            lag_step=lag_step,
            duration=duration,
            method=method,
            dt=dt,
            controls=controls,
            age=age,
            is_fitted=is_fitted,
        )
        if file and stored:
            optional = {"seed": seed, "duration": duration}
            free = {"first_bin", "bins"} | {name for name in optional if optional[name] is None}
            theirs = Plan.from_attrs(stored)
            if found := parameter_differences(*_comparable(theirs, plan, free)):
                raise ValueError(f"{file.label} holds a run with other parameters: {found}")
            plan = replace(theirs, state=state)
        experiment = Measuring(plan)
        _plan.require_feasible(plan, experiment.tally_bytes, is_default_ring=N is None)
        _plan.warn_of_plan(plan)
        tally = run(experiment, R, replicas, how, file)
    result = experiment.summarise(tally, replicas=True)
    _plan.warn_of_result(plan, result, _controls.fewest_samples(plan))
    return result if replicas else result.drop_dims("replica")


def _is_auto(name: str, value: Any) -> bool:
    value = _checks.plain(value)
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be a positive number or 'auto', got {value!r}")
    return isinstance(value, str)


def _comparable(theirs: Plan, ours: Plan, free: set[str]) -> list[dict[str, Any]]:
    """The parameters of two plans that must agree. `beta` says the same as a thermal potential."""
    both = theirs.attrs(), ours.attrs()
    free = free | {"potential" if all("beta" in attrs for attrs in both) else "beta"}
    return [{name: attrs[name] for name in attrs if name not in free} for attrs in both]


def _pilot(how: Execution, plan: Plan, R: int) -> xr.Dataset:
    experiment, how = Measuring(plan), replace(how, label=f"pilot at lag {plan.t_max:.3g}")
    return experiment.summarise(run(experiment, R, False, how, None), replicas=True)


def sample_sums(plan: Plan, index: int) -> Sample:
    """Simulate sample number `index`, and return what it adds to each table of sums."""
    chain = _plan.aged(plan.state.sample(plan.N, stream(plan.seed, index)), plan.age)
    recording = _controls.blank_recording(plan) if plan.controls else None
    times = plan.times.astype(float) * plan.tick
    if plan.method == PARTICLES_ALONE:
        q, p, _ = raw_particles(chain, times, recording)
        paths = [_estimators.particle_paths(plan, q, p)]
    else:
        tracks = raw_tracks(chain, times, plan.method, plan.dt or None, recording)
        paths = _estimators.paths_of(plan, tracks)
    tables = {"sums": _estimators.sum_moments(plan, paths)}
    if recording is not None:
        tables |= _controls.control_sums(plan, paths, recording)
    return {name: Rows.of(table) for name, table in tables.items()}


@dataclass(frozen=True)
class Measuring:
    """The experiment behind `measure`."""

    plan: Plan

    @property
    def shapes(self) -> dict[str, tuple[int, int, int]]:
        """The groups, rows and columns of each table of sums."""
        controls = _controls.control_shapes(self.plan) if self.plan.controls else {}
        return {"sums": (GROUPS, *Sums.shape(self.plan))} | controls

    @property
    def tally_bytes(self) -> int:
        return 8 * sum(math.prod(shape) for shape in self.shapes.values())

    @property
    def sample_bytes(self) -> float:
        numbers = sum(rows * columns for _, rows, columns in self.shapes.values())
        return self.plan.sample_bytes + 48 * numbers

    @property
    def task(self) -> partial[Sample]:
        return partial(sample_sums, self.plan)

    def attrs(self) -> dict[str, Any]:
        return self.plan.attrs()

    def empty_tally(self) -> Tally:
        return Tally({name: np.zeros(shape) for name, shape in self.shapes.items()})

    def admit(self, tally: Tally, index: int, outcome: Sample) -> Sample:
        return outcome

    def summarise(self, tally: Tally, replicas: bool) -> xr.Dataset:
        plan, R = self.plan, tally.done
        groups = tally.sums["sums"][: min(max(R, 2), GROUPS)]
        if outside := int(sum(Sums.of(group).tracks[OUTLIERS] for group in groups)):
            message = f"{outside} of {R * plan.N} rapidities fell outside the bins"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        estimator = partial(_estimators.estimates, plan)
        if 0 < _controls.fewest_samples(plan) <= R:
            values = leave_one_out(estimator, groups, _controls.corrections(plan, tally.sums, R))
            adjusted = _controls.without_totals(values, tally.sums["waves"], R)
            values = adjusted | {"dos": values["dos"]}
        else:
            values = leave_one_out(estimator, groups)
        dos, dos_copies = values["dos"]
        dos_copies[:, dos == 0] = np.nan
        dos[dos == 0] = np.nan
        variables = {
            name: Estimate(dims, *values[name], {"long_name": long_name})
            for name, (dims, long_name) in VARIABLES.items()
        }
        coords = {"w": pd.Index(plan.w), "lag": pd.Index(_checks.as_typed(plan.lags * plan.tick))}
        result = as_result(variables, coords, plan.attrs(), R, replicas)
        result["w"].attrs["long_name"] = "rapidity w"
        result["lag"].attrs["long_name"] = "lag t"
        return result if plan.bins else result.drop_dims("w")
