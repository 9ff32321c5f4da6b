"""The one runner: brings an experiment to R samples, with a progress bar and an output file."""

import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from ..kernels import _progress
from ._tally import Experiment, Tally
from ._workers import Execution, batches, repeat_warnings

if TYPE_CHECKING:
    from ._checkpoint import Checkpoint

Output = str | os.PathLike[str] | None

MOST_SAMPLES = 10**12


def checked_seed(seed: Any) -> int:
    """Return `seed` as an int that a file can hold, or a random one for None."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return _checks.integer("seed", seed, 0, 2**63 - 1)


def opened(output: Output) -> AbstractContextManager["Checkpoint | None"]:
    """The locked file `output`, or None if there is none."""
    if output is None:
        return nullcontext()
    from ._checkpoint import Checkpoint  # HDF5 is slow to import

    return Checkpoint(output)


def run(
    experiment: Experiment, R: int, replicas: bool, how: Execution, file: "Checkpoint | None"
) -> Tally:
    """Gather `R` samples, and save them in `file`, with `replicas` or without.

    What the file holds must be known to belong to `experiment`.
    """
    if file is None:
        tally = experiment.empty_tally()
        _gather(experiment, tally, R, how, lambda: None)
        return tally

    tally = file.resume(experiment)
    if tally.done > R:
        warnings.warn(
            f"{file.label} already holds {tally.done} samples, more than R = {R}: "
            "the result uses them all",
            stacklevel=3,
        )
        R = tally.done
    with file.saving(experiment, tally, R, replicas):
        _gather(experiment, tally, R, how, file.tick)
    return tally


def _gather(
    experiment: Experiment, tally: Tally, R: int, how: Execution, tick: Callable[[], None]
) -> None:
    """Bring `tally` to `R` samples, and call `tick` several times a second meanwhile."""
    repeat_warnings(tally.warned, {}, stacklevel=4)  # of samples from before an interruption
    tally.add({}, R)
    indices, count = tally.missing(R)
    finished = batches(experiment.task, indices, count, how, experiment.sample_bytes)
    bar = _progress.bar(how.progress, desc=how.label, total=R, initial=R - count, unit="sample")
    with bar, closing(finished):
        for batch in finished:
            repeat_warnings(batch.warned, tally.warned, stacklevel=4)
            for index, outcome in batch.outcomes.items():
                tally.add({index: experiment.admit(tally, index, outcome)}, R)
            if batch.outcomes:
                bar.update(len(batch.outcomes))
            elif bar.n == R - count and not bar.disable:
                bar.update(0)  # the clock runs while the first sample does
            tick()
