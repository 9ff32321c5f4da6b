"""Finished results of `measure` and `average`: reading them from files, and merging them."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import xarray as xr

from ._checks import Array
from ._version import __version__
from .runs import _identity
from .runs._average import Averaging
from .runs._identity import is_average
from .runs._outcome import in_order_of
from .runs._tally import GROUPS, Experiment, binary_unit

Source = xr.Dataset | str | os.PathLike[str]

_MOST_REPLICAS = 256
_FALSE_ALARM = 1e-6  # the chance of refusing two runs without probes that belong together


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """The result in a file. If the file has its sums, the result is up to date and has replicas."""
    from .runs._checkpoint import verified_tally  # HDF5 and Numba are slow to import
    from .runs._format import read

    label = os.fspath(path)
    stored = read(Path(path).expanduser(), label)
    if stored.tally is None:
        return stored.result
    experiment = _experiment(stored.parameters)
    return experiment.summarise(verified_tally(stored, experiment, label), replicas=True)


def as_run(source: Source, label: str) -> xr.Dataset:
    """The result that a user has passed, as a Dataset or as its file."""
    if isinstance(source, str | os.PathLike):
        source = read_result(source)
    if not isinstance(source, xr.Dataset):
        raise ValueError(f"{label} is not a result or its file, but a {type(source).__name__}")
    # The package netCDF4 reads a complex number as a record of its two parts.
    records = {k: x for k, x in source.data_vars.items() if x.dtype.names == ("r", "i")}
    joined = {k: x.copy(data=x.values["r"] + 1j * x.values["i"]) for k, x in records.items()}
    return source.assign(joined) if joined else source


def require_all_replicas(run: xr.Dataset, label: str) -> None:
    """Refuse a selection of the replicas, whose scatter would be scaled by the wrong number."""
    attrs, found = run.attrs, run.sizes.get("replica")
    if found is None or not {"R", "seed"} <= attrs.keys():
        return
    made = attrs.get("merged_replicas", min(attrs["R"], GROUPS))
    is_old_merge = np.size(attrs["seed"]) > 1 and "merged_replicas" not in attrs
    if found < made or (found > made and not is_old_merge):
        raise ValueError(
            f"{label} has {found} replicas of the {made} that it was made with. An error needs "
            "exactly those, so select along any dimension but replica"
        )


def _experiment(parameters: dict[str, Any]) -> Experiment:
    if is_average(parameters):
        return Averaging(parameters)
    from .simulation._measure import Measuring
    from .simulation._plan import Plan

    return Measuring(Plan.from_attrs(parameters))


def merge(
    runs: Iterable[Source], *, assume_same: bool = False, skip_unfinished: bool = False
) -> xr.Dataset:
    """Join runs that differ only in their seeds and numbers of samples, as those of a job array do.

    Each estimate becomes the mean of the runs' estimates, weighted by their samples, or in a bin by
    their tracks. So the runs are read one at a time, and a merged result can be merged again.
    Its ``R`` is the total, and its ``seed`` lists the seeds. It has replicas for `jackknife` if
    every run has them or is the `output` file of a run.

    Parameters
    ----------
    runs : iterable of xarray.Dataset or path
        Results of `measure` or of `average`, or their files. A run that is still going counts
        with the samples that it has saved.
    assume_same : bool
        Join the runs although their functions, or the samplers of their states, seem to differ.
    skip_unfinished : bool
        Leave out, with a warning, the runs that have not yet saved the two samples of an error bar.

    Examples
    --------
    >>> import toda_lib as toda
    >>> jobs = [toda.average(lambda rng: rng.random(), 50, seed, progress=False) for seed in (1, 2)]
    >>> whole = toda.merge(jobs)
    >>> whole.R, whole.seed
    (100, [1, 2])
    """
    if isinstance(runs, xr.Dataset | str | os.PathLike) or not isinstance(runs, Iterable):
        raise ValueError("runs must be a list of results or of files, such as glob('run*.nc')")
    merger, unfinished = None, []
    for number, source in enumerate(runs):
        label = os.fspath(source) if isinstance(source, str | os.PathLike) else f"runs[{number}]"
        run = as_run(source, label)
        if not {"R", "seed"} <= run.attrs.keys():
            raise ValueError(f"{label} is not a result of measure or average, or a file of one")
        if run.attrs["R"] < 2:
            unfinished.append(f"{label} (seed {run.attrs['seed']})")
            continue
        require_all_replicas(run, label)
        merger = merger or _Merger(run, label, assume_same)
        merger.add(run, label)
    if unfinished:
        notice = f"fewer than two samples so far in {', '.join(unfinished)}"
        if merger is None:
            raise ValueError(f"there are {notice}, and no other runs")
        if not skip_unfinished:
            raise ValueError(
                f"there are {notice}. To leave out such unfinished runs, pass "
                "skip_unfinished=True, or --skip-unfinished"
            )
        warnings.warn(f"left out, with {notice}", stacklevel=2)
    if merger is None:
        raise ValueError("runs must not be empty")
    return merger.result()


def require_alike(
    first: xr.Dataset, run: xr.Dataset, labels: tuple[str, str], assume_same: bool
) -> None:
    """Raise unless two results, with these `labels`, differ only in their seeds and sizes."""
    there, here = _parameters(first, labels[0]), _parameters(run, labels[1])
    if is_average(there) != is_average(here):
        raise ValueError(f"{labels[1]} has other parameters than {labels[0]}: one is an average")
    override = "To merge them all the same, pass assume_same=True, or --assume-same"
    is_checked = not assume_same and not is_average(there)
    if is_checked and (found := _identity.sampler_difference(there, here)):
        raise ValueError(f"{labels[1]} has another state than {labels[0]}: {found}. {override}")
    if found := _identity.parameter_differences(there, here):
        raise ValueError(f"{labels[1]} has other parameters than {labels[0]}: {found}")
    if assume_same or not is_average(there):
        return
    theirs, ours = _identity.probes_in(there), _identity.probes_in(here)
    if theirs and ours:
        found = _identity.probe_difference(theirs, ours)
    elif not theirs and not ours and there["function"] != here["function"]:
        found = f"its code had the hash {there['function']} there and {here['function']} here"
    elif not (found := _mean_difference(first, run)) and (theirs or ours):
        warnings.warn(
            f"{labels[bool(theirs)]} is from a release without probes, so only its parameters "
            "and its means were compared with those of the newer runs",
            stacklevel=4,
        )
    if found:
        raise ValueError(
            f"{labels[1]} averages another function than {labels[0]}: {found}. {override}"
        )


def _parameters(run: xr.Dataset, label: str) -> dict[str, Any]:
    """What runs must share. Of `measure`, an attribute that the user has added is no parameter."""
    try:
        return _experiment(_identity.parameters_in(run.attrs)).attrs() | {"seed": None}
    except (KeyError, TypeError):
        raise ValueError(f"{label} is not a result of measure or average") from None


def _mean_difference(first: xr.Dataset, run: xr.Dataset) -> str:
    """A mean in which two runs differ far beyond their errors, in words, or nothing."""
    freedom = min(first.attrs["R"], run.attrs["R"], 64) - 1
    for name in _estimated(first):
        if name in run and run[name].shape == first[name].shape:
            a, b = first[name].values, run[name].values
            error = np.hypot(first[f"{name}_err"].values, run[f"{name}_err"].values)
            sigmas = -scipy.special.stdtrit(freedom, _FALSE_ALARM / max(a.size, 1))
            rounding = 1e-9 * np.abs(a).max(initial=0)
            if (differs := np.abs(a - b) > sigmas * error + rounding).any():
                return f"the mean of {name} is {a[differs][0]:g} there and {b[differs][0]:g} here"
    return ""


def _estimated(run: xr.Dataset) -> list[str]:
    return [str(name) for name in run.data_vars if f"{name}_err" in run]


class _Merger:
    """The runs so far, which must all be like the `first`."""

    def __init__(self, first: xr.Dataset, label: str, assume_same: bool) -> None:
        self._first, self._assume_same = first, assume_same
        self._model = label, first  # the run that others are compared with: one with probes, if any
        self._is_binned = not is_average(first.attrs) and "w" in first.coords
        self._means = {name: _WeightedMean(first[name].variable) for name in _estimated(first)}
        self._seeds: dict[int, str] = {}
        self._R = 0

    def add(self, run: xr.Dataset, label: str) -> None:
        run = in_order_of(self._first.indexes, run)
        model_label, model = self._model
        require_alike(model, run, (model_label, label), self._assume_same)
        if len(_identity.probes_in(run.attrs)) > len(_identity.probes_in(model.attrs)):
            self._model = label, run
        self._require_same_axes(run, label)
        for seed in np.atleast_1d(run.attrs["seed"]).tolist():
            if seed in self._seeds:
                raise ValueError(
                    f"{self._seeds[seed]} and {label} both have the seed {seed}, and so the same "
                    "samples. Give each run a seed of its own"
                )
            self._seeds[seed] = label
        R = int(run.attrs["R"])
        self._R += R
        # A result of an earlier release may lack some variables.
        self._means = {name: mean for name, mean in self._means.items() if name in run}
        for name, mean in self._means.items():
            dims, weight = self._first[name].dims, np.array(R)
            names = [name, f"{name}_err"]
            if f"{name}_replicas" in run:
                names.append(f"{name}_replicas")
            parts = [run[each].transpose(..., *dims).values for each in names]
            if self._is_binned and name == "dos":  # NaN stands for an empty bin
                parts = [np.nan_to_num(part) for part in parts]
            elif self._is_binned and "w" in run[name].coords:
                weight = R * run["dos"].fillna(0).variable.set_dims(dims).values
            mean.add(weight, *parts)

    def _require_same_axes(self, run: xr.Dataset, label: str) -> None:
        if self._is_binned and "dos" not in run:
            raise ValueError(f"{label} must keep its variable dos, which weighs the bins")
        for name, ours in self._first.coords.items():
            theirs = run.coords.get(name)
            if theirs is None or not _same_values(ours.values, theirs.values):
                raise ValueError(f"{label} has another coordinate {name} than the first run")
        for name in self._means:
            if name in run and run[name].sizes != self._first[name].sizes:
                raise ValueError(f"{label} has another shape of {name} than the first run")

    def result(self) -> xr.Dataset:
        variables = {}
        for name, mean in self._means.items():
            for key, (dims, values) in mean.variables(name).items():
                like = self._first[key if key in self._first else name]
                variables[key] = xr.Variable(dims, values, like.attrs)
        attrs = _parameters(self._model[1], self._model[0])
        attrs |= {"seed": list(self._seeds), "R": self._R, "version": __version__}
        merged = xr.Dataset(variables, self._first.coords, attrs)
        if "replica" in merged.dims:
            merged.attrs["merged_replicas"] = merged.sizes["replica"]
        if self._is_binned:
            for name in {"dos", "dos_err", "dos_replicas"} & variables.keys():
                merged[name] = merged[name].where(variables["dos"] > 0)
        return merged


def _same_values(ours: Any, theirs: Any) -> bool:
    if ours.shape == theirs.shape and ours.dtype.kind == theirs.dtype.kind == "f":
        return bool(np.allclose(ours, theirs, rtol=1e-12, atol=0))
    return bool(np.array_equal(ours, theirs))


class _WeightedMean:
    """The mean of one variable over runs, which are added one at a time.

    Errors add in quadrature. Each replica of each run moves the mean by that run's share, so the
    jackknife of the mean has the same variance. Beyond `_MOST_REPLICAS` these moves share replicas.
    """

    def __init__(self, like: xr.Variable) -> None:
        self._like = like
        self._weight, self._total, self._variance = (np.zeros(like.shape) for _ in range(3))
        self._unit = binary_unit(self._variance)  # of the errors, whose squares may underflow
        self._moves: list[Array] | None = []
        self._replicas = 0

    def add(self, weight: Array, value: Array, error: Array, copies: Array | None = None) -> None:
        """Add a run. Where its `weight` is zero, its numbers may be NaN."""

        def weighted(values: Array) -> Array:
            return np.where(np.greater(weight, 0), weight * values, 0.0)

        self._weight += weight
        self._total = self._total + weighted(value)
        unit = np.maximum(self._unit, binary_unit(weighted(error)))
        self._variance = self._variance * (self._unit / unit) ** 2 + (weighted(error) / unit) ** 2
        self._unit = unit
        if copies is None or self._moves is None:
            self._moves = None
            return
        for move in weighted(copies - copies.mean(axis=0)) * np.sqrt(1 - 1 / len(copies)):
            if self._replicas < _MOST_REPLICAS:
                self._moves.append(move)
            else:
                shared = self._replicas % _MOST_REPLICAS
                self._moves[shared] = self._moves[shared] + move
            self._replicas += 1

    def variables(self, name: str) -> dict[str, tuple[Any, Array]]:
        """The mean, its error, and its replicas if every run had them."""
        dims, weight = self._like.dims, np.where(self._weight > 0, self._weight, np.nan)
        mean, error = self._total / weight, np.sqrt(self._variance) * self._unit / weight
        variables = {name: (dims, mean), f"{name}_err": (dims, error)}
        if self._moves:
            moves = np.array(self._moves) / np.sqrt(1 - 1 / len(self._moves))
            variables[f"{name}_replicas"] = ("replica", *dims), mean + moves / weight
        return variables
