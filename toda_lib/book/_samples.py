"""Averages over independent samples, for quantities that `measure` does not provide."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..kernels import _progress
from ..runs._identity import is_round
from ..runs._outcome import labels_in
from ..runs._tally import Warned, binary_unit, stream
from ..runs._workers import Execution, batches, repeat_warnings
from ._fingerprint import fingerprint
from ._page import profile

# The samples of calls that were interrupted, and their warnings, by the fingerprint of the task.
_unfinished: dict[str, tuple[dict[int, Any], Warned]] = {}


class Stopped(KeyboardInterrupt):
    """An interrupted run that can go on. A notebook shows one line for it, and no traceback."""

    def _render_traceback_(self) -> list[str]:
        return ["Stopped. Run the cell again, and it goes on from the samples that it has."]


def map_samples(function: Callable[..., Any], R: int, seed: int = 0, **parameters: Any) -> Any:
    """Call ``function(rng, **parameters)`` for `R` independent random streams, on all cores.

    The streams are those of `toda_lib.average`, which keeps only the mean, but can also save to a
    file and use a cluster. Here the results are stacked along a new first axis, with their masks.
    If `function` returns a tuple or a dict, each of its entries is stacked. The labels of a pandas
    or xarray result must be the same in every sample.

    The calls run in threads, so they overlap while they are inside the library's kernels or large
    NumPy operations. The result does not depend on the number of cores. A call that was
    interrupted goes on when it is repeated in the same kernel.

    Examples
    --------
    >>> from toda_lib import book
    >>> book.map_samples(lambda rng, size: rng.normal(size=size), R=10, size=3).shape
    (10, 3)
    """
    R, seed = _checks.integer("R", R, 1), _checks.integer("seed", seed, 0)
    task = partial(_sample, partial(function, **parameters), seed)
    outcomes, warned = _unfinished.pop(_name(task), ({}, {})) if _unfinished else ({}, {})
    repeat_warnings(warned, {}, stacklevel=2)
    missing = [index for index in range(R) if index not in outcomes]
    finished = batches(task, iter(missing), len(missing), Execution())
    bar = _progress.bar(total=R, initial=R - len(missing), unit="sample", leave=False, delay=1)
    try:
        with bar, closing(finished):
            for batch in finished:
                repeat_warnings(batch.warned, warned, stacklevel=2)
                outcomes |= batch.outcomes
                bar.update(len(batch.outcomes))
    except KeyboardInterrupt:
        if not (name := _name(task)):
            raise
        _unfinished[name] = outcomes, warned
        raise Stopped from None
    results = [outcomes[index] for index in range(R)]
    if isinstance(results[0], dict):
        return {name: _stacked([each[name] for each in results]) for name in results[0]}
    if isinstance(results[0], tuple):
        return tuple(map(_stacked, zip(*results, strict=True)))
    return _stacked(results)


def _name(task: Callable[[int], Any]) -> str:
    try:
        return fingerprint((task, profile()))
    except ValueError:  # it could not be recognised again
        return ""


def _stacked(samples: Sequence[Any]) -> Any:
    """Stack `samples`, without mixing entries that have different labels or unmasking any."""
    for index, sample in enumerate(samples):
        if labels_in(sample) != labels_in(samples[0]):
            raise ValueError(
                f"on sample {index}, function returned other labels than on sample 0: sort or "
                "reindex them, or return a plain array"
            )
    if any(map(_checks.is_masked, samples)):
        return np.ma.stack([np.ma.array(sample) for sample in samples])
    stacked = np.stack(samples)
    is_constant = len(samples) > 1 and stacked.dtype.kind == "f" and (stacked == stacked[0]).all()
    if is_constant and np.isfinite(stacked).all() and not is_round(stacked[0].ravel()[:100]):
        message = "function gave the same numbers in every sample: does it draw them from rng?"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return stacked


def _sample(function: Callable[..., Any], seed: int, index: int) -> Any:
    try:
        return copy.deepcopy(function(stream(seed, index)))  # it may fill the same array again
    except Exception as error:
        error.add_note(f"This happened on sample {index}.")
        raise


def mean_and_error(samples: ArrayLike) -> tuple[Array, Array]:
    """Return the mean and its standard error over the first axis, of independent samples."""
    if _checks.is_masked(samples):
        raise ValueError("samples must have no masked entries: fill or drop them")
    samples = np.atleast_1d(np.asarray(samples, complex if np.iscomplexobj(samples) else float))
    if len(samples) < 2:
        raise ValueError(f"samples must hold at least two samples, got {len(samples)}")
    unit = binary_unit(np.abs(samples).max(axis=0))
    return samples.mean(axis=0), (samples / unit).std(axis=0, ddof=1) * unit / np.sqrt(len(samples))


def with_replicas(run: xr.Dataset, *names: str, **renamed: str) -> xr.Dataset:
    """Select variables of a run together with their replicas, for `toda_lib.jackknife`.

    Arithmetic on the selection acts on the replicas too, so that the errors stay right. A keyword
    gives a variable a new name, as in ``with_replicas(run, "dos", D="diffusion")``.
    """
    selected: dict[str, xr.DataArray] = {}
    for new, old in ({name: name for name in names} | renamed).items():
        if f"{old}_replicas" not in run:
            raise ValueError(f"run has no replicas of {old}: was it made with replicas=True?")
        selected |= {new: run[old], f"{new}_replicas": run[f"{old}_replicas"]}
    return xr.Dataset(selected, attrs=run.attrs)
