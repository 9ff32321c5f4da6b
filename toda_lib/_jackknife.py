"""The error bar of any function of a result."""

import itertools
import warnings
from collections import namedtuple
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ._results import Source, as_run, require_all_replicas
from .runs._identity import is_average
from .runs._outcome import as_array, in_order_of
from .runs._tally import standard_error

_ADVICE = "Compute it inside the statistic, as in jackknife(lambda run: run.a / run.b, run)"


def jackknife(statistic: Callable[[xr.Dataset], Any], run: Source) -> tuple[Any, Any]:
    """The value and standard error of any smooth function of a measurement.

    Bins and lags share their noise, so errors of averages, ratios or fits over them cannot be had
    from the ``_err`` variables. This repeats `statistic` with each group of samples left out
    (Efron and Stein, Ann. Statist. 9, 586 (1981)). The value and the error are two DataArrays, or
    two tuples, dicts or Datasets if that is what the statistic returns.

    Parameters
    ----------
    statistic : callable
        Takes a Dataset with the variables of `run`, which it may change freely. It returns a
        number, an array or a DataArray, or a tuple, a dict or a Dataset of these. The ``_err``
        variables and the coordinates are the same in every call, so they can serve as weights.
        It must not use a variable that was changed or derived without its replicas.
    run : xarray.Dataset or path
        A result of `measure` or `average` with ``replicas=True``, a `merge` of such results, a
        selection from one that keeps all its replicas, or a results file.

    Examples
    --------
    >>> import toda_lib as toda
    >>> def moments(rng):
    ...     x = rng.normal(size=100)
    ...     return {"second": (x**2).mean(), "fourth": (x**4).mean()}
    >>> run = toda.average(moments, R=200, seed=0, replicas=True, progress=False)
    >>> kurtosis, error = toda.jackknife(lambda run: run.fourth / run.second**2, run)
    >>> bool(abs(kurtosis - 3) < 4 * error)
    True
    """
    run = as_run(run, "run")
    if run.sizes.get("replica", 0) < 2:
        raise ValueError("run has no replicas: it must be made with replicas=True")
    require_all_replicas(run, "run")
    whole = run.drop_dims("replica")
    copies = {
        str(name): run[f"{name}_replicas"].variable
        for name in whole.data_vars
        if f"{name}_replicas" in run and "replica" in run[f"{name}_replicas"].dims
    }
    stale = [name for name in copies if not _belong_together(whole, name, copies[name])]
    copies = {
        k: copy.where(whole[k].variable.notnull()) for k, copy in copies.items() if k not in stale
    }
    replicas = whole.assign(copies)

    value = statistic(whole.copy(deep=True))
    if not _depends_on(statistic, whole, list(whole.variables), value):
        raise ValueError("statistic must compute its value from the Dataset that it is given")
    suspects = [
        str(name)
        for name, array in whole.data_vars.items()
        if name not in copies and array.dtype.kind in "fc" and not _is_error(run, str(name))
    ]
    used = [name for name in suspects if _depends_on(statistic, whole, [name], value)]
    for name in used:
        if name in stale:
            raise ValueError(f"{name} was changed, but its replicas were not. {_ADVICE}")
        if _is_derived(whole, name, list(copies)):
            raise ValueError(f"{name} was derived from the run, but has no replicas. {_ADVICE}")

    values = [
        statistic(replicas.isel(replica=i, missing_dims="ignore").copy(deep=True))
        for i in range(run.sizes["replica"])
    ]
    if used:
        lacking = f"{', '.join(used)} has no replicas, so its own error is unknown. {_ADVICE}"
        if any(map(_are_constant, zip(*map(_parts, values), strict=True))):
            raise ValueError(lacking)
        warnings.warn(f"{lacking}. If it is exact, say so by run.set_coords({used})", stacklevel=2)
    return _with_error(value, values)


def _is_error(run: xr.Dataset, name: str) -> bool:
    return name.endswith("_err") and f"{name}_err" not in run


def _belong_together(run: xr.Dataset, name: str, copies: xr.Variable) -> bool:
    """Tell whether the variable `name` lies amid its `copies`, as it does unless it was changed."""
    value = run[name].variable
    if set(copies.dims) != {"replica", *value.dims}:
        return False
    each = copies.transpose("replica", *value.dims).values
    distance = np.abs(value.values - each.mean(axis=0))
    scatter, size = np.abs(each - each.mean(axis=0)).max(axis=0), np.abs(value.values)
    if not is_average(run.attrs):
        # No estimator of `measure` is linear. That puts it off the middle of its n copies by up to
        # 5/n of their scatter, and by much more if they are very few.
        room, share = (16 / len(each), 0.1) if len(each) >= 8 else (40, 0.7)
        strays = (distance > room * scatter + 1e-9 * size)[scatter > 0]
        return bool(strays.sum() <= share * strays.size)
    # A mean is the middle of its copies, unless the whole run has been put through a function.
    error = run.get(f"{name}_err", value).values
    is_mean = error.shape == size.shape and np.allclose(error, standard_error(each), 1e-6, 0)
    return not (distance > (0.04 if is_mean else 4) * scatter + 1e-9 * size).any()


def _depends_on(
    statistic: Callable[..., Any], run: xr.Dataset, names: list[Any], value: Any
) -> bool:
    """Tell whether `statistic` needs the variables with these `names` to give its `value`."""
    try:
        without = statistic(run.drop_vars(names).copy(deep=True))
        return not all(map(_are_constant, zip(_parts(value), _parts(without), strict=True)))
    except Exception:  # a missing variable fails in any way that the statistic likes
        return True


def _is_derived(run: xr.Dataset, name: str, measured: list[str]) -> bool:
    """Tell whether a variable has the label of a `measured` one, or is plain arithmetic on two."""
    array = run[name].variable
    labels = [each.attrs.get("long_name") for each in run.data_vars.variables.values()]
    if f"error of {array.attrs.get('long_name')}" in labels:
        return True
    alike = [run[each].variable for each in measured if set(run[each].dims) <= set(array.dims)]
    with np.errstate(all="ignore"):
        return any(
            array.broadcast_equals(each)
            for a, b in itertools.product(alike, repeat=2)
            for each in ((a * b,) if a is b else (a + b, a - b, a * b, a / b))
        )


def _parts(value: Any) -> list[Any]:
    """The arrays in what a statistic returned."""
    if isinstance(value, Mapping):  # as a Dataset is
        value = tuple(each for name, each in value.items() if not str(name).endswith("_err"))
    return [x for each in value for x in _parts(each)] if isinstance(value, tuple) else [value]


def _are_constant(arrays: tuple[Any, ...]) -> bool:
    return all(np.array_equal(arrays[0], each, equal_nan=True) for each in arrays[1:])


def _with_error(value: Any, copies: list[Any]) -> tuple[Any, Any]:
    """`value` as DataArrays, and its error in the same form."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        first, second = _with_error(value._asdict(), [each._asdict() for each in copies])
        return _named_like(value, first), _named_like(value, second)
    if isinstance(value, tuple):
        pairs = [_with_error(x, [each[i] for each in copies]) for i, x in enumerate(value)]
        return tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)
    if isinstance(value, Mapping):
        named = {k: _with_error(x, [each[k] for each in copies]) for k, x in value.items()}
        make = xr.Dataset if isinstance(value, xr.Dataset) else dict
        return make({k: v[0] for k, v in named.items()}), make({k: v[1] for k, v in named.items()})
    array = _labelled(value)
    if array.dtype.kind not in "biufc" or any(np.shape(each) != array.shape for each in copies):
        raise ValueError(f"statistic must return numbers of one shape, got {value!r:.60}")
    # The copies may be masked, or sorted in other orders.
    alike = [in_order_of(array.indexes, _labelled(each)).values for each in copies]
    return array, array.copy(data=standard_error(np.array(alike)))


def _named_like(model: Any, items: dict[str, Any]) -> Any:
    """A named tuple like `model`. SciPy's results have no `_make`, and names beyond their items."""
    fields = [items.pop(name) for name in model._fields]
    if not hasattr(model, "_make"):
        name = type(model).__name__
        model = type(name, (namedtuple(name, model._fields),), items)
    return model._make(fields)


def _labelled(value: Any) -> xr.DataArray:
    array = xr.DataArray(value)
    numbers = as_array(array.values)
    return array.copy(data=numbers) if numbers.shape == array.shape else array
