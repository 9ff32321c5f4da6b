"""Checks of user input. Each raises a ValueError that names the argument."""

import math
import numbers
import sys
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .kernels import _machine

if TYPE_CHECKING:
    from xarray import DataArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Seed = int | np.random.SeedSequence | np.random.Generator | None
Values: TypeAlias = "float | Array | DataArray"  # in the form in which the arguments were given

_SMALL_REQUEST = 2e7  # bytes, for which asking the system would take longer than the work
_HOPELESS = 30 * 86400.0  # seconds
_LARGEST = 1e150  # whose square is still a number


def is_masked(value: Any) -> bool:
    """Tell whether an entry of `value` is masked, also inside lists, where NumPy would drop it."""
    if isinstance(value, list | tuple | deque):
        return not set(map(type, value)) <= {float, int} and any(map(is_masked, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def plain(value: Any) -> Any:
    """Return a NumPy scalar, or an array or DataArray without dimensions, as Python's own type."""
    return value.item() if getattr(value, "ndim", None) == 0 and not is_masked(value) else value


def is_default(value: Any) -> bool:
    """Tell whether `value` is None, or the 0 that stands for None in a result's attributes."""
    value = plain(value)
    return value is None or (_is_finite(value) and value == 0)


def _is_finite(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and abs(value) <= sys.float_info.max


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number."""
    value = plain(value)
    if not _is_finite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a positive and finite number."""
    value = plain(value)
    if not _is_finite(value) or value <= 0:
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}")
    return float(value)


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number (``1e6`` will do) within these limits."""
    value = plain(value)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    """Return `value`, if it is one of `options`."""
    value = plain(value)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return str(value)


def _floats(name: str, value: ArrayLike, expected: str) -> Array:
    """Return a copy of `value` as an array of floats, if nothing is lost on the way."""
    try:
        if is_masked(value):
            raise TypeError("it has masked entries. Fill them in, or leave them out")
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be {expected}: {error}") from None


def real(name: str, value: ArrayLike) -> Array:
    """Return a copy of `value` as an array of floats of any shape, if they are all usable."""
    array = _floats(name, value, "a real number or an array of them")
    bad = array[~(np.abs(array) <= _LARGEST)]
    if bad.size:
        raise ValueError(f"{name} must be finite, within ±{_LARGEST:g}, got {bad[0]}")
    return array


def vector(name: str, value: ArrayLike) -> Array:
    """Return a copy of `value` as a one-dimensional array of finite floats."""
    array = _floats(name, value, "an array of real numbers")
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
    if not np.isfinite(array).all():
        index = np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {array[index]}")
    return array


def described(given: object) -> str:
    """Return `given` in few words, for a message."""
    text = repr(given)
    return text if len(text) < 80 and "\n" not in text else f"a {type(given).__name__}"


def elementwise(function: Callable[..., Array], **arguments: ArrayLike) -> Any:
    """Check and broadcast the `arguments`, and give the result of `function` their form."""

    def on_arrays(*values: ArrayLike) -> Any:
        arrays = [real(*pair) for pair in zip(arguments, values, strict=True)]
        try:
            arrays = list(np.broadcast_arrays(*arrays))
        except ValueError:
            names = " and ".join(arguments)
            shapes = " and ".join(str(array.shape) for array in arrays)
            raise ValueError(f"{names} must broadcast, got shapes {shapes}") from None
        if arrays[0].size == 0:
            return np.empty(arrays[0].shape)
        mesh = " × ".join(f"{n:,}" for n in arrays[0].shape)
        fits_in_memory(
            f"a mesh of {mesh} values of {' and '.join(arguments)}", 120 * arrays[0].size
        )
        result = function(*(array.ravel() for array in arrays))
        return result.reshape(arrays[0].shape) if arrays[0].ndim else float(result[0])

    xr = sys.modules.get("xarray")  # Whoever holds a DataArray has imported it.
    if xr and any(isinstance(value, xr.DataArray) for value in arguments.values()):
        return xr.apply_ufunc(on_arrays, *arguments.values(), keep_attrs=False).rename(None)
    return on_arrays(*arguments.values())


def as_typed(values: ArrayLike) -> Array:
    """Drop the rounding errors of a grid, so that 3 × 0.1 is the 0.3 that a person types."""
    grid = np.asarray(values, dtype=float)
    decimals = 13 - math.floor(math.log10(np.abs(grid).max(initial=0) or 1))
    return np.array([round(value, decimals) + 0.0 for value in grid.tolist()])


def generator(seed: Seed) -> np.random.Generator:
    """Return the random stream that `seed` stands for."""
    try:
        if is_masked(seed):
            raise TypeError
        return np.random.default_rng(plain(seed))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a non-negative integer, a NumPy Generator or None, got {seed!r}"
        ) from None


def fits_in_memory(request: str, size: float) -> None:
    """Refuse a `request` of `size` bytes that exceeds the memory that this process may use."""
    if size > _SMALL_REQUEST and size > (limit := _machine.memory().limit):
        raise ValueError(
            f"{request} needs about {size / 1e9:,.1f} GB of memory, "
            f"and this process may use {limit / 1e9:,.1f} GB"
        )


def ends_in_time(request: str, seconds: float) -> None:
    """Refuse a `request` that would keep a core busy for over a month, with no way to resume."""
    if seconds > _HOPELESS:
        raise ValueError(f"{request} would take about {seconds / 86400:,.0f} days")
