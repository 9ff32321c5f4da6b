"""A hash of a value, or of all that a function would compute with, that other processes repeat.

It follows what the user has written: functions, classes and modules, wherever they are reached
from. What is installed counts by its full name.
"""

import copyreg
import dis
import functools
import gc
import hashlib
import importlib
import importlib.util
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ..states._homogeneous import GGE, Thermal

_DESCRIPTORS = (classmethod, staticmethod, property, functools.cached_property)


def fingerprint(value: Any) -> str:
    """Hash `value`. A function counts by its code and by all that it names, but not by comments."""
    # Each object with its hash. Holding the object keeps its id from being used again.
    seen: dict[int, tuple[Any, str]] = {}

    def digest(value: Any) -> str:
        if isinstance(value, np.generic) and value.dtype not in (np.float16, np.float32):
            value = value.item()
        if type(value) in (type(None), bool, int, float, complex, str, bytes):
            return repr(value)
        if id(value) not in seen:
            seen[id(value)] = value, "recursion"
            if type(value) in (set, frozenset):
                parts = sorted(map(digest, value))
            elif isinstance(value, ModuleType | type):  # with many members that may never be used
                parts = [digest_if_possible(part) for part in _parts(value)]
            else:
                parts = [digest(part) for part in _parts(value)]
            text = repr((type(value).__name__, parts))
            seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return seen[id(value)][1]

    def digest_if_possible(value: Any) -> str:
        try:
            return digest(value)
        except ValueError:
            return ""

    return digest(value)


def _parts(value: Any) -> Any:
    """The objects that decide what `value` is, or what it would compute."""
    if type(value) in (list, tuple):
        return value
    if type(value) is dict:
        return value.items()
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, xr.DataArray | xr.Dataset):
        return [value.to_dict(data="array")]
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_consts, value.co_varnames
    if isinstance(value, ModuleType):
        return value.__name__, *(_members(vars(value)) if _is_users(value) else ())
    if isinstance(value, type):
        if not _is_users(sys.modules.get(value.__module__)):
            return value.__module__, value.__qualname__
        return value.__name__, value.__bases__, *_members(vars(value))
    if isinstance(value, _DESCRIPTORS):
        return [getattr(value, name, None) for name in ("__func__", "fget", "func")]
    if isinstance(value, FunctionType) and not _is_installed(value.__code__.co_filename):
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, defaults, vars(value), *_closure(value), *_globals(value)
    if isinstance(value, np.ufunc):  # one from frompyfunc holds a function, and has no other name
        held = filter(callable, gc.get_referents(value))
        return value.__name__, value.__doc__, value.types, getattr(value, "identity", 0), *held
    if isinstance(value, np.vectorize):
        return value.pyfunc, value.otypes, value.excluded, value.signature
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if callable(value) and hasattr(value, "__wrapped__"):  # by Numba or a cache, maybe a method
        return value.__wrapped__, getattr(value, "__self__", None)
    if isinstance(value, FunctionType):
        place = value.__module__, value.__qualname__, value.__code__.co_firstlineno
        return place, value.__defaults__, *_closure(value)
    is_ours = type(value).__module__.startswith("toda_lib.")
    if is_ours and type(getattr(value, "state", None)) in (Thermal, GGE):
        return [value.state]  # a prediction, whose work space changes as it is used
    if value is np.random.random.__self__:  # type: ignore[attr-defined]
        return []  # NumPy's global generator: each distribution of SciPy holds it, used or not
    return _pickled_parts(value)


def _pickled_parts(value: Any) -> list[Any]:
    """What `pickle` would make a copy from: the class and the contents."""
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            pickle.dumps(value)  # which fails unless that name leads back to the value
            return [getattr(value, "__module__", None), recipe]
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ValueError(
            f"function depends on {value!r}, which cannot be recognised again: {error}"
        ) from None
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _members(namespace: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The contents of a class or a module, without what Python and Numba keep there."""
    return [
        (name, member)
        for name, member in sorted(namespace.items())
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    ]


def _closure(function: Any) -> Iterator[Any]:
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents


def _globals(function: FunctionType) -> Iterator[Any]:
    """The global variables that `function` names, and the modules of the user's that it imports."""
    codes = [function.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                yield step.argval, function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                with suppress(ImportError, ValueError):
                    yield _imported(step.argval)


def _imported(name: str) -> Any:
    """A module as it is loaded, and the source of its parts, which may be loaded only later."""
    spec = importlib.util.find_spec(name.partition(".")[0])
    if spec is None or (spec.origin and _is_installed(spec.origin)):
        return name
    folders = spec.submodule_search_locations or ()
    files = sorted(file for folder in folders for file in Path(folder).rglob("*.py"))
    return importlib.import_module(name), [file.read_bytes() for file in files]


def _is_users(module: ModuleType | None) -> bool:
    """Tell whether `module` is a notebook, a script, or a module that is not installed."""
    if module is None or module.__name__ == "__main__":
        return True
    place = vars(module).get("__file__") or next(iter(vars(module).get("__path__", ())), None)
    return not _is_installed(place) if place else vars(module).get("__spec__") is None


@functools.cache
def _is_installed(file: str) -> bool:
    """Tell whether `file` belongs to Python, to this library or to another installed package."""
    path = Path(file)
    return (
        file.startswith(("<frozen", "frozen", "built-in"))
        or bool({"site-packages", "dist-packages"} & set(path.parts))
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or path.is_relative_to(Path(__file__).parents[1])
    )
