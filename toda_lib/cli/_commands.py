"""What each command of ``toda`` does."""

import logging
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks, _results, _table
from .._table import BINNED
from ..runs._checkpoint import OutputFile
from ..runs._format import Stored, encode, is_netcdf
from ..runs._identity import is_average, parameters_in
from ..simulation._measure import measure
from ..states._homogeneous import GGE, State, Thermal
from ..theory._prediction import Prediction, predict
from ._table import prediction_for, print_table

_MOST_POINTS = 10**6
_CONNECT_SECONDS = 10
_NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5")


def theory(
    w_min: float | None = None, w_max: float | None = None, points: int = 201, **options: Any
) -> None:
    """Write a row of predictions for each rapidity. Scalars repeat, to keep the CSV plain."""
    state = _pop_state(options)
    _checks.integer("--points", points, 1, _MOST_POINTS)
    prediction = predict(state)
    low, high = _support(prediction)
    low, high = low if w_min is None else w_min, high if w_max is None else w_max
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"--w-min and --w-max must be finite and in order, got {low} and {high}")
    w = np.linspace(low, high, points)
    w[np.abs(w) < 1e-14 * (high - low)] = 0.0
    columns = {"w": w}
    for name in ("filling", *BINNED, "lyapunov"):
        columns[name] = getattr(prediction, name)(w)
    for name in ("nu", "tagged_diffusion"):
        columns[name] = np.full(points, getattr(prediction, name))
    table = np.column_stack(list(columns.values()))
    np.savetxt(sys.stdout, table, "%.10g", ",", header=",".join(columns), comments="")


def run(scheduler: str | None = None, **options: Any) -> None:
    """Measure, and print a table of the result against theory."""
    state = _pop_state(options)
    with _connected(scheduler) as client:
        result = measure(state, executor=client, **options)
    print_table(result, options.get("output"))


def merge(files: list[str], output: str | None = None, **options: bool) -> None:
    """Join runs, and print the table of the whole."""
    result = _results.merge(files, **options)
    if output is not None:
        with OutputFile(output) as file:
            if file.stored and (loss := _loss(file.stored, result)):
                raise ValueError(f"{file.label} holds {loss}: choose another --output")
            file.write(encode(result, parameters_in(result.attrs), None))
    print_table(result, output)


def _loss(stored: Stored, merged: xr.Dataset) -> str:
    """What would be lost if `merged` replaced a file. Nothing is if that is an earlier merge."""
    if stored.tally:
        return "a run"
    try:
        _results.require_alike(stored.result, merged, ("that file", "this merge"), False)
    except ValueError as error:
        return f"another experiment ({str(error).partition('. To ')[0]})"
    has_seeds = np.isin(stored.parameters["seed"], merged.attrs["seed"]).all()
    if not has_seeds or stored.result.attrs["R"] > merged.attrs["R"]:
        return "other samples"
    return ", ".join(sorted({*stored.extras, *map(str, stored.result.keys() - merged.keys())}))


def table(file: str, output: str | None = None) -> None:
    """Write a row for each bin of a results file, with the theory if its state has one."""
    result = _binned_result(file)
    target = sys.stdout if output is None else _not_a_run(output)
    _table.table(result, prediction_for(result)).to_csv(target, lineterminator="\n")


def plot(file: str, output: str | None = None, **options: Any) -> None:
    """Draw the binned quantities of a results file, against theory if its state has one."""
    import matplotlib  # slow to import

    matplotlib.use("agg")  # no window is wanted
    from ..plotting import compare, use_style

    result, source = _binned_result(file), Path(file)
    stem = source.with_suffix("") if source.suffix.lower() in _NETCDF_SUFFIXES else source
    image = _not_a_run(f"{stem}.png" if output is None else output)
    with matplotlib.rc_context():
        use_style()
        figure = compare(result, prediction_for(result), BINNED, **options)
        figure.suptitle("$N = {N}$, $R = {R}$, lags to {t_max:g}".format_map(result.attrs))
        figure.savefig(image, format=image.suffix[1:] or "png")


def _binned_result(file: str) -> xr.Dataset:
    result = _results.read_result(file)
    if is_average(result.attrs) or "dos" not in result:
        raise ValueError(f"{file} has no measurement over bins of rapidity, which this needs")
    if result.attrs["R"] < 2:
        raise ValueError(f"{file} has fewer than two samples so far: there is nothing to show")
    return result


def _not_a_run(output: str) -> Path:
    path = Path(output).expanduser()
    if path.is_file() and is_netcdf(path):
        raise ValueError(f"this would overwrite the run {path}: choose another --output")
    return path


def _pop_state(options: dict[str, Any]) -> State:
    if "beta" in options:
        return Thermal(options.pop("P"), options.pop("beta"))
    return GGE(options.pop("P"), options.pop("potential"))


def _support(prediction: Prediction) -> tuple[float, float]:
    """Round limits, outside which the DOS is below 1e-4 of its peak."""
    reach = np.geomspace(1e-4, 1e4, 400)
    w = prediction.mean_momentum + np.concatenate([-reach[::-1], reach])
    dos = prediction.dos(w)
    inside = np.flatnonzero(dos > 1e-4 * np.max(dos))
    low, high = w[max(inside[0] - 1, 0)], w[min(inside[-1] + 1, w.size - 1)]
    unit = 10.0 ** math.floor(math.log10((high - low) / 2))
    return math.floor(low / unit) * unit, math.ceil(high / unit) * unit


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    """A Dask client of the scheduler at `address`, or None."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError as error:
        need = '--scheduler needs Dask: pip install "dask[distributed]"'
        raise ValueError(f"{need} ({error})") from None
    # Older releases of Dask have no ClosedClientError.
    closed = getattr(distributed.client, "ClosedClientError", distributed.comm.CommClosedError)
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it logs tracebacks
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address} cannot be reached: {error}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet: waiting for them", stacklevel=1)
        try:
            yield client
        except (closed, distributed.comm.CommClosedError):
            raise ConnectionError(f"the scheduler at {address} was lost") from None
        except distributed.KilledWorker:
            raise ValueError("the workers keep dying: check their memory and logs") from None
