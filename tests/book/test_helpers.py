import functools
import linecache
import os
import signal
import subprocess
import sys
import time
import warnings

import matplotlib as mpl
import numpy as np
import pytest
from bs4 import BeautifulSoup
from matplotlib.figure import Figure

import toda_lib as toda
from toda_lib import book
from toda_lib.book import _cache
from toda_lib.kernels import _progress


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TODA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def outputs(monkeypatch):
    shown = []
    monkeypatch.setattr("IPython.display.display", lambda output, **_: shown.append(output))
    return shown


@pytest.fixture
def cell():
    """Run source as a notebook does: in one namespace, with the source known to linecache."""
    namespace = {"__name__": "__main__", "book": book, "np": np, "warnings": warnings}

    def run(source):
        name = f"<cell {hash(source)}>"
        linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
        exec(compile(source, name, "exec"), namespace)
        return namespace

    return run


def patch(shade=0.5):
    return Figure(figsize=(0.5, 0.5), facecolor=str(shade))


def test_profile_picks_the_size_and_is_stated(monkeypatch, outputs):
    monkeypatch.delenv("TODA_PROFILE", raising=False)
    assert book.size(1, 2, 3) == 2
    monkeypatch.setenv("TODA_PROFILE", "paper")
    with mpl.rc_context():
        book.setup(R=book.size(1, 2, 3000))
        assert mpl.colors.to_hex("C1") == "#d55e00"
    assert "**paper** profile: `R` = 3,000." in outputs[0].data
    monkeypatch.setenv("TODA_PROFILE", "huge")
    with pytest.raises(ValueError, match="TODA_PROFILE"):
        book.profile()


def test_helpers_import_without_jupyter():
    code = "import sys; sys.modules.update(IPython=None, ipywidgets=None); import toda_lib.book"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


NOTEBOOK = """
scale = np.ones(2)
class Model:
    def __init__(self): self.k = 1
    def __call__(self): return self.k
model = Model()
def helper(n): return 1 if n == 0 else helper(n - 1)
@book.cached
def f(x, y=1):
    print("computed")
    return [x * y * scale[0] * model() * helper(2) for _ in "."][0]
"""


def test_cache_reuses_a_result_across_runs_of_a_notebook(cell, capsys):
    assert cell(NOTEBOOK)["f"](3) == 3
    assert cell("\n" + NOTEBOOK)["f"](y=1, x=np.int64(3)) == 3
    assert capsys.readouterr().out == "computed\n"


@pytest.mark.parametrize(
    "edit",
    [
        "scale[0] = 2",
        "model.k = 2",
        "def helper(n): return 2",
        NOTEBOOK.replace("y=1", "y=2"),
        NOTEBOOK.replace("x * y", "2 * x"),
        NOTEBOOK.replace("return self.k", "return 2 * self.k"),
    ],
    ids=["array", "attribute", "helper", "default", "source", "method"],
)
def test_cache_never_returns_a_stale_result(cell, edit):
    assert cell(NOTEBOOK)["f"](3) == 3
    assert cell(edit)["f"](3) == 6


MODULE = """
import threading
from typing import NamedTuple
lock = threading.Lock()
K = 1
def g(): return K
class Slots:
    __slots__ = ("k",)
    _beta = 1
    def __init__(self): self.k = 1
    @classmethod
    def beta(cls): return cls._beta
class Pair(NamedTuple):
    a: int
    def value(self): return 1 * self.a
"""


@pytest.mark.parametrize(
    ("use", "old", "new"),
    [
        ("mymodel.g()", "K = 1", "K = 2"),
        ("getattr(mymodel, 'g')()", "return K", "return K + 1"),
        ("Slots.beta()", "_beta = 1", "_beta = 2"),
        ("slots.k", "self.k = 1", "self.k = 2"),
        ("pair.value()", "1 * self.a", "2 * self.a"),
        ("inside()", "K = 1", "K = 2"),
    ],
)
def test_cache_follows_the_users_module(cell, tmp_path, monkeypatch, capsys, use, old, new):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = (
        "import mymodel\nfrom mymodel import Slots, Pair\nslots, pair = Slots(), Pair(1)\n"
        "def inside():\n from mymodel import g\n return g()\n"
        f"@book.cached\ndef f(): return print('computed') or {use}"
    )
    values = []
    for text in (MODULE, MODULE, MODULE.replace(old, new)):
        (tmp_path / "mymodel.py").write_text(text)
        values.append(cell(source)["f"]())
        del sys.modules["mymodel"]
    assert values == [1, 1, 2] and capsys.readouterr().out.count("computed") == 2


def test_cache_tells_predictions_apart_by_their_contents(capsys):
    nu = book.cached(lambda theory: print("computed") or theory.nu)
    for filling in (0.5, 0.25, 0.5):  # each gas may get the address of the one before
        gas = toda.predict_gas(-1.0, lambda w: w, filling, species=[0, 1])
        assert nu(gas) == gas.nu
        del gas
    for P in (1, 2, 1):
        assert nu(toda.predict(toda.Thermal(P, 1))) == toda.Thermal(P, 1).nu
    assert capsys.readouterr().out.count("computed") == 4


def test_cache_follows_the_profile(monkeypatch):
    f = book.cached(lambda: book.size(1, 2, 3))
    for name, value in (("quick", 1), ("paper", 3)):
        monkeypatch.setenv("TODA_PROFILE", name)
        assert f() == value


def test_cache_tells_installed_functions_of_one_name_apart():
    line = book.cached(lambda fit: fit([0, 1], [1, 3], 1).round().tolist())
    assert (line(np.polyfit), line(np.polynomial.polynomial.polyfit)) == ([2, 1], [1, 2])


def test_cache_recognises_a_function_in_another_process(tmp_path):
    code = (
        "import numba, pandas as pd; from scipy.stats import gamma; from toda_lib import book\n"
        "names, frame, g = {'a', 'b'}, pd.DataFrame({'x': [1]}), numba.njit(lambda: 1)\n"
        "book.cached(lambda: print('computed', gamma(2).mean(), len(names), frame.x[0], g))()"
    )
    command = [sys.executable, "-c", code]
    runs = [subprocess.run(command, capture_output=True, check=True) for _ in range(2)]
    assert [b"computed" in run.stdout for run in runs] == [True, False]


def test_cache_returns_what_it_cannot_pickle():
    with pytest.warns(UserWarning, match="could not be cached"):
        assert book.cached(lambda: {"f": lambda: 3})()["f"]() == 3


def test_a_check_fails_for_a_wrong_prediction_and_says_what_it_resolves(outputs, monkeypatch):
    monkeypatch.setenv("TODA_STATIC", "1")
    monkeypatch.setenv("TODA_PROFILE", "standard")
    book.check("D", -2.02, 0.02, -2)
    assert "3.0 % lower or 5.0 % higher" in outputs[0].data
    for factor in (0.965, 1.055):
        with pytest.raises(AssertionError, match="may miss"):
            book.check("D", -2.02, 0.02, -2 * factor)
    book.check("D", -2.02, 0.02, -2 * 1.055, bias=0.01)
    with pytest.raises(AssertionError, match="should catch 10%"):
        book.check("D", 1, 0.03, 1)
    book.check("D", 1, 0.03, 1, main=False)


def test_cache_tells_closures_and_number_types_apart():
    def times(k):
        return book.cached(lambda x: np.full(1, k * x))

    assert [times(2)(1)[0], times(3)(1)[0]] == [2, 3]
    assert times(2)(1.0).dtype == float
    assert times(2)(np.float32(1)).dtype == np.float32


def test_cache_key_follows_every_file_of_the_library(tmp_path):
    digests = set()
    for name in ("_states.py", "plotting.py", "_table.py"):
        (tmp_path / name).write_text("x = 1")
        digests.add(_cache.library_digest(tmp_path))
    assert len(digests) == 3


@pytest.mark.parametrize(
    "source",
    [
        "rng = np.random.default_rng(0); f = book.cached(lambda g: g.random()); x = [rng]",
        "rng = np.random.RandomState(0); f = book.cached(lambda: rng.rand()); x = []",
        "np.random.seed(0); f = book.cached(lambda: np.random.rand()); x = []",
        "seeds = np.random.SeedSequence(0); x = [seeds]\n"
        "f = book.cached(lambda s: np.random.default_rng(s.spawn(1)[0]).random())",
        "x = [np.zeros(1)]; f = book.cached(lambda a: float(np.add(a, 1, out=a)[0]))",
    ],
    ids=["argument", "variable", "global", "spawned", "in place"],
)
def test_a_call_that_changes_its_inputs_is_repeated_and_not_cached(cell, source):
    def four():
        names = cell(source)
        with pytest.warns(UserWarning, match="could not be cached: the call changed"):
            return [names["f"](*names["x"]) for _ in range(4)]

    first = four()
    assert four() == first and len(set(first)) == 4


@pytest.mark.parametrize(
    "wrap",
    [
        lambda k: np.frompyfunc(lambda x: k * x, 1, 1),
        lambda k: np.vectorize(lambda x: k * x),
        lambda k: functools.update_wrapper(functools.partial(np.multiply, k), np.multiply),
    ],
    ids=["frompyfunc", "vectorize", "partial"],
)
def test_cache_tells_wrapped_functions_apart(wrap, capsys):
    at_one = book.cached(lambda f: print("computed") or int(f(1)))
    assert [at_one(wrap(k)) for k in (2, 3, 2)] == [2, 3, 2]
    assert capsys.readouterr().out.count("computed") == 2


def counting(stop_at):
    """A sample that counts its calls in a file, which no fingerprint sees, and presses Ctrl-C."""

    def sample(rng):
        with open(os.environ["CALLS"], "a") as calls:
            calls.write(".")
            if calls.tell() == stop_at:
                signal.raise_signal(signal.SIGINT)
        time.sleep(0.02)
        return rng.normal()

    return sample


@pytest.mark.parametrize(
    "run",
    [
        lambda sample: book.map_samples(sample, 80).mean(),
        lambda sample: book.cached_average(sample, R=80, progress=False).value.item(),
    ],
    ids=["map_samples", "cached_average"],
)
def test_a_stopped_run_goes_on_and_says_so_in_a_line(run, tmp_path, monkeypatch, cache):
    calls = tmp_path / "calls"
    monkeypatch.setenv("CALLS", str(calls))
    with pytest.raises(KeyboardInterrupt) as stop:
        run(counting(60))
    assert len(stop.value._render_traceback_()) == 1
    mean = run(counting(60))
    assert len(calls.read_text()) < 60 + 80
    assert mean == pytest.approx(book.map_samples(lambda rng: rng.normal(), 80).mean())
    assert not list(cache.glob("*.nc"))


def test_waiting_for_another_notebook_is_shown(cache, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    cache.mkdir()
    busy = iter([_cache.InUse(), _cache.InUse(), OSError()])

    def lock_for(path):
        raise next(busy)

    monkeypatch.setattr(_cache, "lock_for", lock_for)
    assert book.cached(lambda: 3)() == 3
    assert "waiting for another notebook" in capsys.readouterr().err


def test_cache_repeats_warnings_that_the_first_caller_ignored(cell):
    f = cell("@book.cached\ndef f(): warnings.warn('too long', RuntimeWarning)")["f"]
    with warnings.catch_warnings(action="ignore"):
        f()
    with pytest.warns(RuntimeWarning, match="too long"):
        f()


def test_cache_survives_damage_and_an_unwritable_folder(cell, cache, monkeypatch):
    f = cell(NOTEBOOK)["f"]
    f(3)
    (file,) = cache.glob("*.pickle")
    file.write_bytes(file.read_bytes()[:-5])
    assert f(3) == 3
    monkeypatch.setenv("TODA_CACHE", str(file))
    with pytest.warns(UserWarning, match="could not be cached"):
        assert f(4) == 4


def test_equal_requests_share_one_measurement(monkeypatch):
    calls = []

    @functools.wraps(toda.measure)
    def measure(*args, **kwargs):
        calls.append(kwargs["progress"])
        return len(calls)

    monkeypatch.setattr(toda, "measure", measure)
    monkeypatch.setenv("TODA_STATIC", "1")
    assert book.cached_measure(toda.Thermal(1, 1), R=10) == 1
    assert book.cached_measure(book.STATES[1], R=1e1, t_max=40, seed=0, workers=1) == 1
    assert book.cached_measure(book.STATES[1], R=10, seed=1) == 2
    assert book.cached_measure(book.STATES[2], R=10) == 3
    monkeypatch.setattr(_cache, "_LIBRARY", "edited")
    assert book.cached_measure(book.STATES[1], R=10) == 4
    assert not any(calls)


def test_samples_have_their_own_reproducible_streams():
    def draw(rng, size):
        return rng.normal(size=size)

    samples = book.map_samples(draw, 400, seed=1, size=2)
    assert np.unique(samples).size == 800
    first, second = book.map_samples(lambda rng: tuple(draw(rng, 2)), 3, seed=1)
    np.testing.assert_equal(np.transpose([first, second]), samples[:3])
    other = book.map_samples(lambda rng: {"x": draw(rng, 2)}, 3, seed=2)["x"]
    assert not np.isin(other, samples).any()


def test_standard_error():
    assert book.mean_and_error([1, 3]) == pytest.approx((2, 1))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.605915, 0.00132, "0.6059 ± 0.0013"),
        (-0.605915, 0.0072, "−0.606 ± 0.007"),
        (12345, 678, "12300 ± 700"),
        (-0.0001, 0.05, "0.00 ± 0.05"),
        (2, 0, "2 ± 0"),
    ],
)
def test_measurements_are_rounded_to_their_error(value, error, text):
    assert book.pm(value, error) == text


def test_figures_carry_alt_text_and_a_caption(outputs):
    book.show([patch(), patch()], alt='Two "grey" <squares>', caption="At $t = 0$.")
    images = BeautifulSoup(outputs[0]["text/html"], "html.parser")("img")
    assert [image["alt"] for image in images] == [
        f'Panel {n} of 2. Two "grey" <squares>' for n in (1, 2)
    ]
    assert "At $t = 0$." in outputs[1].data


def hidden_frames(soup):
    return ["display:none" in frame["style"] for frame in soup(class_="toda-frame")]


def test_a_frame_may_have_several_panels(outputs):
    book.slider(lambda shade: [patch(shade), patch(1 - shade)], [0, 1], "{}", alt="Two squares")
    frames = BeautifulSoup(outputs[0]["text/html"], "html.parser")(class_="toda-frame")
    first, second = ([image["src"] for image in frame("img")] for frame in frames)
    assert first == second[::-1] != second


def test_explorer_becomes_a_slider_for_each_control_in_frames(outputs, monkeypatch):
    monkeypatch.setenv("TODA_STATIC", "1")
    drawn = []

    def draw(shade=0.5, size=2, other="b"):
        drawn.append((shade, size, other))
        return patch(shade)

    controls = {"shade": (0.0, 1.0, 0.25), "size": (1, 3), "other": ["a", "b"]}
    frames = {"shade": np.array([0, 0.5, 1]), "size": [1, 2]}
    book.explore(draw, alt="A square", caption="Grey.", frames=frames, **controls)
    assert drawn == [(shade, size, "b") for shade in (0, 0.5, 1) for size in (1, 2)]
    soup = BeautifulSoup(outputs[0]["text/html"], "html.parser")
    assert [label.text for label in soup("output")] == ["shade = 0.5", "size = 2"]
    assert drawn[hidden_frames(soup).index(False)] == (0.5, 2, "b")
    assert hidden_frames(soup).count(False) == 1
    assert "Grey." in outputs[1].data


def test_slider_starts_on_the_chosen_frame(outputs):
    book.slider(patch, [0, 0.5, 1], "s = {}", alt="A square", start=1)
    soup = BeautifulSoup(outputs[0]["text/html"], "html.parser")
    assert hidden_frames(soup) == [True, False, True]
    assert len({image["src"] for image in soup("img")}) == 3
    assert (soup.input["value"], soup.output.text, soup.button) == ("1", "s = 0.5", None)


def test_explorer_is_run_once_and_leaves_no_control_in_the_html(outputs, monkeypatch):
    monkeypatch.setenv("TODA_STATIC", "1")
    drawn = []

    def draw(shade=0.25):
        drawn.append(shade)
        return patch(shade)

    book.explore(draw, alt="A square", shade=(0.0, 1.0, 0.25))
    assert drawn == [0.25]
    (note,) = outputs
    assert "JupyterLab" in note.data


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("alt", lambda: book.show(patch(), alt=" ")),
        ("figure", lambda: book.show([], alt="Nothing")),
        ("values", lambda: book.slider(patch, [0], "{}", "A square")),
        ("start", lambda: book.slider(patch, [0, 1], "{}", "A square", start=2)),
        ("draw", lambda: book.slider(lambda value: None, [0, 1], "{}", "Nothing")),
        ("frames", lambda: book.explore(patch, "A square", frames={"P": [1, 2]}, shade=(0, 1))),
        ("frames", lambda: book.explore(patch, "A square", frames={"shade": [1]}, shade=(0, 1))),
        ("seed", lambda: book.cached_measure(book.STATES[0], seed=None)),
        ("R", lambda: book.map_samples(print, 0)),
        ("samples", lambda: book.mean_and_error([1.0])),
        ("error", lambda: book.pm(1, np.nan)),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises(ValueError, match=name):
        call()
