"""The measurements that several chapters share."""

import math
import warnings
import zlib
from typing import Any

import xarray as xr

from .. import _checks
from ..simulation._plan import ShortLagWarning, shortest_ring
from ..simulation._scales import scales_of
from ..states._homogeneous import State, Thermal, require_state
from ._cache import cached_measure
from ._parameters import size

_LONG_LAG, _LONG_RING = 640, 4096


def shared_run(state: State, lags: str = "paper", R: int | None = None) -> xr.Dataset:
    """Return one of the book's standard measurements of `state`, with jackknife replicas.

    The bins and lags named below are those of the paper's three states, and of any GGE. In another
    thermal state they are multiplied by powers of two, to follow its own scales: read them from
    the result's ``bin_width``, ``t_max`` and ``lag``. Chapters that ask for the same run share it.

    Parameters
    ----------
    state : Thermal or GGE
    lags : {"paper", "fine", "precise", "long"}
        "paper" has the bins of Chahal et al., 0.05, and the longest lag of their script, 40. The
        others have bins of 0.25. "fine" resolves the correlations up to the lag 20. "precise"
        reaches the lag 640, with controls if the state is thermal. "long" reaches it in even
        steps, without controls.
    R : int, optional
        The number of rings. By default it follows the profile, as their size does.
    """
    options = _options(require_state(state), lags) | ({} if R is None else {"R": R})
    seed = zlib.crc32(repr((state, lags)).encode())  # so that no two runs share their noise
    with warnings.catch_warnings():
        if lags == "fine":  # it is for the correlations, and not for the diffusion constants
            warnings.simplefilter("ignore", ShortLagWarning)
        return cached_measure(state, seed=seed, replicas=True, **options)


def _options(state: State, lags: str) -> dict[str, Any]:
    """The arguments of `measure` for a shared run."""
    collision, relaxation, longest = _units(state)
    t_long = _LONG_LAG * longest
    fits = shortest_ring(state, t_long) <= _LONG_RING / 2
    long_run = {
        "N": size(_LONG_RING // 2 if fits else _LONG_RING, _LONG_RING, _LONG_RING),
        "t_max": t_long,
        "bin_width": 0.25 / collision,
    }
    runs: dict[str, dict[str, Any]] = {
        "paper": {
            "R": size(quick=16, standard=64, paper=500),
            "N": size(quick=2048, standard=4096, paper=None),
            "t_max": 40 * relaxation,
            "duration": size(quick=160, standard=320, paper=320) * relaxation,
            "bin_width": 0.05 / collision,
        },
        "fine": {
            "R": size(quick=12, standard=40, paper=160),
            "N": 1024,
            "t_max": 20 * longest,
            "lag_step": 0.25 * collision,
            "duration": 20 * longest,
            "bin_width": 0.25 / collision,
        },
        "precise": {
            # A standard error of 0.2 % on the mean of D over |w| < 3 takes all of these samples.
            # The controls gain less in a dilute state.
            "R": size(quick=32, standard=128, paper=900 if state.P < 0.5 else 450),
            "duration": size(quick=1, standard=2, paper=2) * t_long,
            "controls": isinstance(state, Thermal),
            **long_run,
        },
        # At long lags a new sample buys more precision than a longer run of the same one.
        "long": {
            "R": size(quick=24, standard=100, paper=1500),
            "lag_step": t_long / 32,
            "duration": t_long,
            **long_run,
        },
    }
    return runs[_checks.choice("lags", lags, tuple(runs))]


def _units(state: State) -> tuple[float, float, float]:
    """Three units of time: powers of two, which are 1 in the paper's states and in a GGE.

    They follow the time of a collision, the time in which diffusion sets in, and that again but
    cut to what the long ring holds. A longer ring would make dense states ten times dearer.
    """
    if not isinstance(state, Thermal):
        return 1, 1, 1
    scales = scales_of(state)
    collision = 2.0 ** round(math.log2(1.8 / scales.spread))
    relaxation = 2.0 ** round(math.log2(scales.relaxation_time / 40))
    held = 2.0 ** math.floor(math.log2(_LONG_RING / shortest_ring(state, _LONG_LAG)))
    return collision, relaxation, min(relaxation, held)
