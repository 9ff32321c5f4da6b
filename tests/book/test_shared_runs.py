"""The shared runs keep the sizes of the paper's states, and follow the scales of any other."""

import json
import warnings
from pathlib import Path

import pytest

import toda_lib as toda
from toda_lib import book
from toda_lib.book import _runs
from toda_lib.simulation import _plan

KINDS = ("paper", "fine", "precise", "long")


@pytest.fixture
def asked(monkeypatch):
    """`shared_run`, returning the arguments that it would give to `measure`."""
    monkeypatch.setenv("TODA_PROFILE", "quick")
    monkeypatch.setattr(_runs, "cached_measure", lambda state, **options: options)
    return book.shared_run


@pytest.mark.parametrize("state", [*book.STATES, toda.GGE(1, [0, 0, -1, 0, 0.25])])
def test_the_papers_states_and_a_gge_have_the_documented_bins_and_lags(asked, state):
    found = [asked(state, kind) for kind in KINDS]
    assert [each["bin_width"] for each in found] == [0.05, 0.25, 0.25, 0.25]
    assert [each["t_max"] for each in found] == [40, 20, 640, 640]
    assert [each["duration"] for each in found] == [160, 20, 640, 640]
    assert [each["N"] for each in found] == [2048, 1024, 2048, 2048]
    assert [each.get("lag_step") for each in found] == [None, 0.25, None, 20]


@pytest.mark.parametrize("P", [0.2, 0.7, 1.46, 2, 3])
@pytest.mark.parametrize("beta", [0.25, 1, 2, 4])
def test_bins_lags_and_rings_suit_any_thermal_state(asked, P, beta):
    state = toda.Thermal(P, beta)
    scales = _plan.scales_of(state)
    for kind in KINDS:
        options = asked(state, kind)
        del options["R"], options["replicas"]
        with warnings.catch_warnings(action="error"):
            _plan.warn_of_plan(_plan.make_plan(state, **options))
    assert 0.7 < asked(state)["t_max"] / scales.relaxation_time < 1.5
    assert asked(state, "precise")["t_max"] > 2 * asked(state)["t_max"]
    assert 0.3 < asked(state, "fine")["lag_step"] * scales.spread < 0.7


def test_a_run_is_the_same_however_its_state_and_size_are_typed(asked):
    assert asked(toda.Thermal(1, 1), R=16) == asked(toda.Thermal(1.0, 1.0))
    assert asked(book.STATES[1], R=5) == asked(book.STATES[1]) | {"R": 5}


def test_brownian_motion_and_two_tracers_follow_the_same_rings():
    """The cache shares the rings only while the two cells are the same."""

    def cell(name):
        path = Path(__file__).parents[2] / "book" / f"{name}.ipynb"
        sources = ["".join(each["source"]) for each in json.loads(path.read_bytes())["cells"]]
        (source,) = (source for source in sources if "def follow(" in source)
        return source

    assert cell("brownian_motion") == cell("two_tracers")
