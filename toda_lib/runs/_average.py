"""The average of any function of a random stream."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .. import _checks
from ..kernels import _progress
from . import _identity, _outcome
from ._identity import Probe
from ._outcome import Outcome
from ._run import MOST_SAMPLES, Output, checked_seed, opened, run
from ._tally import GROUPS, Estimate, Rows, Sample, Tally, as_result, leave_one_out, stream
from ._workers import Execution, batches

if TYPE_CHECKING:
    from ._checkpoint import Checkpoint

Function = Callable[[np.random.Generator], Any]

_PROBES = 2
_MOST_PROBES = 32  # for counts and flags, in which two different functions often agree by chance


def average(
    function: Callable[..., Any],
    R: int,
    seed: int | None = None,
    *,
    replicas: bool = False,
    workers: int | None = None,
    progress: bool = True,
    executor: Any = None,
    output: Output = None,
    assume_same: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """Average ``function(rng, **parameters)`` over `R` independent random streams.

    Parameters
    ----------
    function : callable
        Takes a `numpy.random.Generator`, from which all its randomness must come. It returns a
        Dataset, a DataArray, a pandas object, an array, a number or a dict of these. The numbers
        must be finite, with the same shapes and labels in every sample. They may be complex.
        An error names the sample that broke a rule, and a warning says if all are the same.
    R : int
        Independent samples, at least 2. Memory does not grow with it.
    seed : int, optional
        Sample ``i`` gets ``default_rng(SeedSequence(seed, spawn_key=(i,)))``. If not given, the
        seed is that of the `output` file or a random one, and is recorded in the result.
    replicas, workers, progress, executor
        As in `measure`.
    output : path, optional
        A netCDF file in which the run saves itself, and from which it resumes or is extended.
        The `parameters` must equal the file's, and the function must repeat the file's *probes*:
        its outcomes on a few fixed streams, which every run computes besides its samples.
    assume_same : bool
        Extend the `output` although the function does not repeat the probes.
    **parameters
        Passed on to `function`, and recorded in the attributes of the result.

    Returns
    -------
    xarray.Dataset
        The mean of each variable, and its standard error ``<name>_err``. What has no name is called
        ``value``. The error of a complex mean is real: those of its two parts, in quadrature.

    Examples
    --------
    The energy of a particle is ``(1/2 + P) / beta``:

    >>> import toda_lib as toda
    >>> def energy(rng, state, N):
    ...     return toda.charge(state.sample(N, rng), 2).mean()
    >>> run = toda.average(energy, R=200, seed=0, state=toda.Thermal(1, 1), N=100, progress=False)
    >>> bool(abs(run.value - 1.5) < 4 * run.value_err)
    True
    """
    how, R = Execution(workers, executor, progress), _checks.integer("R", R, 2, MOST_SAMPLES)
    attrs = _attributes(function, parameters)
    given = ["seed", *map(_identity.attribute_name, parameters)]
    bound = partial(function, **parameters)
    with opened(output) as file:
        stored = file.parameters_of("average") if file else None
        attrs["seed"] = checked_seed(stored["seed"] if stored and seed is None else seed)
        attrs |= _identity.recorded(given, [])
        experiment = Averaging(attrs, bound, is_saved=file is not None)
        if file and stored and (found := _identity.parameter_differences(stored, attrs)):
            raise ValueError(f"{file.label} holds a run with other parameters: {found}")
        if file:  # its first save must have the probes
            attrs |= _identity.recorded(given, probes_of(bound, R, how))
            if stored:
                _require_same_function(file, experiment, how, assume_same)
        tally = run(experiment, R, replicas, how, file)
    if not file:
        attrs |= _identity.recorded(given, probes_of(bound, R, how))
    result = experiment.summarise(tally, replicas)
    _warn_of_constants(result, list(tally.layout["variables"]))
    return result


@dataclass(frozen=True)
class Averaging:
    """The experiment behind `average`. Its one table of sums has a single row."""

    recorded: dict[str, Any]
    function: Function | None = None  # not needed to read a result
    is_saved: bool = False
    sample_bytes: float = 0.0

    @property
    def task(self) -> Callable[[int], Outcome]:
        return partial(_sample, self.function, self.recorded["seed"])

    def attrs(self) -> dict[str, Any]:
        return self.recorded

    def empty_tally(self) -> Tally:
        return Tally({})

    def admit(self, tally: Tally, index: int, outcome: Outcome) -> Sample:
        try:
            if tally.layout is None:
                self._begin(tally, outcome)
            row = _outcome.conformed(outcome, tally.layout)
        except ValueError as error:
            raise ValueError(f"on sample {index}, function returned {error}") from None
        if row.dtype.kind == "c":  # a variable may be real in some samples, as eigenvalues are
            tally.sums["sums"] = tally.sums["sums"].astype(complex, copy=False)
            for name, entry in outcome.layout["variables"].items():
                if entry.get("complex"):
                    tally.layout["variables"][name]["complex"] = True
        return {"sums": Rows(np.zeros(1, np.intp), row[None])}

    def _begin(self, tally: Tally, outcome: Outcome) -> None:
        """Lay out the sums like the first outcome, if a result and a file can hold it."""
        layout, row = outcome
        _checks.fits_in_memory(f"{row.size:,} numbers, whose average", 4 * GROUPS * row.nbytes)
        _outcome.require_distinct_names(layout)
        trial = Tally({"sums": np.array([[row], [row]])}, done=2, layout=layout)
        if self.is_saved:
            from ._format import can_hold

            if not can_hold(self.summarise(trial, replicas=True)):
                names = [*layout["variables"], *_outcome.names_in(layout)]
                odd = [name for name in names if not name.isidentifier() or name == "resume"]
                raise ValueError(f"names that a netCDF file cannot hold: rename {odd or names}")
        tally.sums, tally.layout = {"sums": np.zeros((GROUPS, 1, row.size))}, layout

    def summarise(self, tally: Tally, replicas: bool) -> xr.Dataset:
        layout, R = tally.layout, tally.done
        if layout is None:
            return as_result({}, {}, self.attrs(), R, replicas)
        groups = np.arange(min(max(R, 2), GROUPS))
        counts = np.where(groups < R % GROUPS, 1.0, 0.0) + R // GROUPS

        def means(total: Any, count: float) -> dict[str, Any]:
            return {name: each / count for name, each in _outcome.unflatten(layout, total).items()}

        with np.errstate(divide="ignore", invalid="ignore"):  # before the second sample
            values = leave_one_out(means, tally.sums["sums"][groups, 0], counts)
            estimates = {
                name: Estimate(tuple(entry["dims"]), *values[name], entry["attrs"])
                for name, entry in layout["variables"].items()
            }
            return as_result(estimates, _outcome.coordinates(layout), self.attrs(), R, replicas)


def _sample(function: Any, seed: int, index: int) -> Outcome:
    try:
        returned = function(stream(seed, index))
    except Exception as error:
        raise ValueError(
            f"on sample {index}, function raised {type(error).__name__}: {error}. To repeat it, "
            f"use np.random.default_rng(np.random.SeedSequence({seed}, spawn_key=({index},)))"
        ) from error
    try:
        return _outcome.flatten(returned)
    except ValueError as error:
        raise ValueError(f"on sample {index}, function returned {error}") from None


def _attributes(function: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """The name of the function and its parameters, defaults included."""
    if not callable(function):
        raise ValueError(f"function must be callable, got {function!r}")
    try:
        call = inspect.signature(function, follow_wrapped=False).bind(None, **parameters)
    except TypeError as error:
        raise ValueError(
            f"function cannot be called with rng and these parameters: {error}"
        ) from None
    except ValueError:  # compiled code has no signature
        pass
    else:
        known = list(call.signature.parameters.values())[1:]
        parameters = {p.name: p.default for p in known if p.default is not p.empty} | parameters
    return {"function": getattr(function, "__name__", "callable")} | {
        _identity.attribute_name(name): _identity.attribute_value(value)
        for name, value in parameters.items()
    }


def _warn_of_constants(result: xr.Dataset, names: list[str]) -> None:
    """Warn if all variables are constant, or one is that does not look like a count or a grid."""
    rounding = 1e-14 + 1e-17 * result.attrs["R"]
    values = {name: np.abs(result.variables[name].values.ravel()) for name in names}
    errors = {name: result.variables[f"{name}_err"].values.ravel() for name in names}
    constant = [name for name in names if (errors[name] <= rounding * values[name]).all()]
    if constant != names:
        constant = [name for name in constant if not _identity.is_round(values[name])]
    if constant:
        warnings.warn(
            f"function gave the same {', '.join(constant)} in every sample, so the error bar says "
            "nothing. If it draws random numbers, they must come from rng, as in "
            "state.sample(N, rng), and not from a seed of its own",
            RuntimeWarning,
            stacklevel=3,
        )


# Recognising the function


def probes_of(function: Function, R: int, how: Execution) -> list[Probe]:
    """The outcomes on the probe streams, computed where the `R` samples are."""
    task = partial(_probe, function)
    probes = dict(_computed(task, range(_PROBES), how))
    if any(has_counts for _, has_counts in probes.values()):
        probes |= _computed(task, range(_PROBES, min(R // 2, _MOST_PROBES)), how)
    return [probes[number][0] for number in sorted(probes)]


def _probe(function: Function, number: int) -> tuple[Probe, bool]:
    """One probe, and whether any variable was round before it was condensed."""
    try:  # no run has a sample with such an index
        outcome = _outcome.flatten(function(stream(0, MOST_SAMPLES + number)))
        variables = _outcome.unflatten(*outcome).values()
        return _identity.as_probe(outcome), any(map(_identity.is_round, variables))
    except Exception as error:  # if it matters, a sample will raise it too
        return f"{type(error).__name__}: {error}", False


def _computed(
    task: Callable[[int], Any], indices: Sequence[int], how: Execution
) -> Iterator[tuple[int, Any]]:
    """Each index with its outcome, for work that is no part of the average."""
    bar = _progress.bar(
        how.progress, desc="probes", total=len(indices), delay=_progress.PATIENCE, leave=False
    )
    with bar, closing(batches(task, iter(indices), len(indices), how)) as finished:
        for batch in finished:
            bar.update(len(batch.outcomes))
            yield from batch.outcomes.items()


def _require_same_function(
    file: "Checkpoint", experiment: Averaging, how: Execution, assume_same: bool
) -> None:
    """Refuse to add samples of another function to those in the `file`."""
    assert file.stored and file.stored.tally
    tally, theirs = file.stored.tally, _identity.probes_in(file.stored.parameters)
    ours = _identity.probes_in(experiment.recorded)
    if assume_same:
        return
    if all(isinstance(probe, str) for probe in theirs):
        theirs, ours = _first_groups_again(tally, experiment, how)
    if found := _identity.probe_difference(theirs, ours):
        raise ValueError(
            f"{file.label} holds a run of another function: on the same random stream, {found}. "
            "Something that it uses has changed, or not all its randomness comes from rng. Choose "
            "another output, or pass assume_same=True to extend this one all the same"
        )


def _first_groups_again(
    tally: Tally, experiment: Averaging, how: Execution
) -> tuple[list[Probe], list[Probe]]:
    """For a file without probes: the sums of its first groups, as stored and as computed anew."""
    groups = range(min(_PROBES, tally.done))
    indices = sorted(i for group in groups for i in range(group, tally.done, GROUPS))
    again, experiment = experiment.empty_tally(), replace(experiment, is_saved=False)
    for index, outcome in _computed(experiment.task, indices, how):
        row = experiment.admit(again, index, outcome)["sums"].values
        again.sums["sums"][index % GROUPS] += row
    if again.layout["variables"].keys() == tally.layout["variables"].keys() and all(
        entry["shape"] == again.layout["variables"][name]["shape"]
        for name, entry in tally.layout["variables"].items()
    ):  # format 2 dropped the labels of pandas
        for name, entry in again.layout["variables"].items():
            tally.layout["variables"][name] = entry | tally.layout["variables"][name]
        tally.layout["coords"] = again.layout["coords"] | tally.layout["coords"]
    stored, anew = (
        [_identity.as_probe(Outcome(each.layout, each.sums["sums"][group, 0])) for group in groups]
        for each in (tally, again)
    )
    return stored, anew
