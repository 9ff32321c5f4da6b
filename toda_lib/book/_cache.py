"""A disk cache for the expensive results of notebooks, and for what one leaves for another."""

import functools
import hashlib
import inspect
import json
import os
import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import xarray as xr

import toda_lib

from .. import _checks
from ..kernels import _progress
from ..runs._lock import InUse, lock_for
from ..states._homogeneous import State
from ._fingerprint import fingerprint
from ._page import building_html, profile
from ._samples import Stopped

Arguments = ParamSpec("Arguments")
T = TypeVar("T")
_Entry = tuple[Any, list[tuple[str, type[Warning]]]]  # a result and its warnings

_CHANGED_ITS_INPUT = (
    "the result could not be cached: the call changed an argument or a variable, as drawing from a "
    "Generator or from np.random does. Pass a seed, and make the Generator inside the function"
)


def library_digest(root: Path, pattern: str = "*.py") -> str:
    """Return a hash of the files under `root` that match `pattern`, and of what they run on."""
    packages = [version(name) for name in ("numpy", "scipy", "numba", "xarray")]
    digest = hashlib.sha256(repr((sys.version_info[:2], packages)).encode())
    for path in sorted(root.rglob(pattern)):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


# Taken on import: a running kernel keeps the code that it loaded, whatever happens to the files.
_LIBRARY = library_digest(Path(toda_lib.__file__).parent)


def cached(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Decorate an expensive function of a notebook, to keep its results on disk.

    A result is reused while a hash stays the same: of the arguments, the `profile`, the library,
    the function's code, and the variables, functions, classes and modules of yours that it names.
    The files are in the folder that ``TODA_CACHE`` names, by default ``.toda_cache``.

    The function must be deterministic: give it a seed. Its warnings are kept, and issued again. A
    result is returned with a warning, and not kept, if it cannot be pickled or written, or if the
    call changed something that it depends on, as drawing from a Generator does.

    The hash misses the contents of files, environment variables, names that are looked up by
    ``globals()`` or ``eval``, and upgrades of packages other than NumPy, SciPy, Numba and xarray.
    Nor can it know that Numba has compiled an earlier value of a global variable into a function.
    After such a change, delete the folder.

    Examples
    --------
    >>> import toda_lib as toda
    >>> from toda_lib import book
    >>> @book.cached
    ... def total_momentum(N, seed):
    ...     return float(toda.Thermal(1, 1).sample(N, seed).p.sum())
    >>> total_momentum(1000, seed=0) == total_momentum(1000, 0)  # computed once
    True
    """

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        call = inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        key = function, call.arguments, profile()
        return _load_or_compute(key, lambda _: function(*args, **kwargs))

    return wrapper


def cached_measure(state: State, *, seed: int = 0, **options: Any) -> xr.Dataset:
    """Return ``measure(state, seed=seed, **options)``, from the cache of `cached` if it is there.

    Chapters that ask for the same run share it. A run that was interrupted goes on from where it
    stopped. The seed is never random.
    """
    return _cached_run(toda_lib.measure, state, seed, options)


def cached_average(function: Callable[..., Any], *, seed: int = 0, **options: Any) -> xr.Dataset:
    """Return ``average(function, seed=seed, **options)``, in the manner of `cached_measure`."""
    return _cached_run(toda_lib.average, function, seed, options)


def _cached_run(runner: Callable[..., T], subject: object, seed: int, options: dict[str, Any]) -> T:
    call = inspect.signature(runner).bind(subject, seed=_checks.integer("seed", seed, 0), **options)
    call.apply_defaults()
    if building_html():
        call.arguments["progress"] = False
    how = ("progress", "workers", "executor")  # these do not change the numbers
    what = {
        name: int(value) if isinstance(value, float) and value.is_integer() else value  # 40.0 is 40
        for name, value in call.arguments.items()
        if name not in how
    }

    def compute(checkpoint: Path | None) -> T:
        if not building_html():  # nobody stops a build in order to go on with it
            call.arguments["output"] = call.arguments["output"] or checkpoint
        return runner(*call.args, **call.kwargs)

    try:
        return _load_or_compute((runner.__name__, what, profile()), compute)
    except KeyboardInterrupt:
        raise Stopped from None


def _folder() -> Path:
    return Path(os.environ.get("TODA_CACHE") or ".toda_cache")


def _load_or_compute(key: object, compute: Callable[[Path | None], T]) -> T:
    """Return the result for `key`. `compute` is given a file for its progress, if there can be."""
    name = fingerprint((_LIBRARY, key))
    path = _folder() / f"{name[:32]}.pickle"
    if (entry := _load(path)) is None:
        with _turn(path) as checkpoint:
            if (entry := _load(path)) is None:  # or the notebook that we waited for has left it
                before = name, _global_random_state()
                entry = _with_warnings(lambda: compute(checkpoint))
                after = fingerprint((_LIBRARY, key)), _global_random_state()
                if after == before:
                    _store(path, lambda: pickle.dumps(entry))
                else:  # a stored result would not repeat that effect
                    warnings.warn(_CHANGED_ITS_INPUT, stacklevel=3)
    result, issued = entry
    for message, category in issued:
        warnings.warn(message, category, stacklevel=3)
    return result


def _global_random_state() -> bytes:
    return pickle.dumps(np.random.get_state())  # noqa: NPY002


def _load(path: Path) -> _Entry | None:
    try:
        return pickle.loads(path.read_bytes())
    except Exception:  # missing, or damaged in any of the ways in which unpickling can fail
        return None


def _with_warnings(compute: Callable[[], Any]) -> _Entry:
    with warnings.catch_warnings(record=True) as caught:
        # Record warnings also if the caller ignores them now: a later caller may not.
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        result = compute()
    return result, list(dict.fromkeys((str(each.message), each.category) for each in caught))


@contextmanager
def _turn(path: Path) -> Iterator[Path | None]:
    """Wait while another notebook computes the same entry. Yield a file for the run's progress."""
    lock, checkpoint = None, path.with_suffix(".nc")
    with suppress(OSError), _progress.metered():  # a read-only folder has neither
        path.parent.mkdir(parents=True, exist_ok=True)
        while lock is None:
            try:
                lock = lock_for(path)
            except InUse:
                _progress.report("waiting for another notebook's run")
                time.sleep(0.2)
    if lock is None:
        yield None
        return
    try:
        yield checkpoint
        checkpoint.unlink(missing_ok=True)
    finally:
        lock.release()


def _store(path: Path, content: Callable[[], bytes]) -> None:
    """Write `path` atomically. A failure must not cost the caller the result."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content())
        partial.replace(path)
    except Exception as error:  # pickling fails in any way that an object likes
        with suppress(OSError):
            partial.unlink()
        warnings.warn(f"the result could not be cached: {error}", stacklevel=4)


def hand_over(chapter: str, results: dict[str, Any]) -> None:
    """Leave the `results` of this `chapter` for another, which reads them with `handed_over`.

    The chapter is the name of this notebook, without ``.ipynb``. The results are a dict of numbers,
    strings, and arrays, lists or dicts of them, and are stored as JSON. Call this after the
    chapter's checks, so that only results that have passed are handed over.
    """
    path = _handed_file(chapter)
    if not isinstance(results, dict):
        raise ValueError(f"results must be a dict, got a {type(results).__name__}")
    content = json.dumps({"origin": _origin(chapter), "results": results}, default=_plain)
    _store(path, content.encode)


def handed_over(chapter: str) -> dict[str, Any] | None:
    """Return the results that a `chapter` left with `hand_over`, if they are up to date.

    They are if they come from the current profile and library, and from the code cells that the
    chapter's notebook in the working folder has saved, up to the one that hands over.

    Arrays come back as lists. If the chapter must be run first the result is None, or a
    `LookupError` while the whole book is being built.
    """
    path, origin = _handed_file(chapter), _origin(chapter)
    with suppress(OSError, ValueError, LookupError, TypeError):  # missing or damaged
        stored = json.loads(path.read_bytes())
        if stored["origin"] == origin:
            return dict(stored["results"])
    if building_html() and not os.environ.get("TODA_CHAPTER", "").strip():
        raise LookupError(
            f"{chapter}.ipynb has handed over no results for the {profile()} profile and its "
            f"present code: it must run before this chapter, and pass its checks"
        )
    return None


def _handed_file(chapter: str) -> Path:
    if not isinstance(chapter, str) or not chapter.isidentifier():
        raise ValueError(f'chapter must be a name such as "hard_rods", got {chapter!r}')
    return _folder() / "handed_over" / profile() / f"{chapter}.json"


def _origin(chapter: str) -> str:
    """Return a hash of what the results of a `chapter` depend on."""
    try:
        cells = json.loads(Path(f"{chapter}.ipynb").read_bytes())["cells"]
    except FileNotFoundError:  # as on Colab, where a notebook is not a file
        cells = []
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    last = max((i for i, source in enumerate(code) if "hand_over(" in source), default=len(code))
    before = list(filter(None, code[: last + 1]))  # so not the student's answers, which come later
    return hashlib.sha256(repr((_LIBRARY, profile(), before)).encode()).hexdigest()


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(f"results must be numbers, strings or arrays, got a {type(value).__name__}")
