"""Which notebooks a build runs, in what order, what it prints, and what it makes of a failure."""

import time
from graphlib import CycleError
from pathlib import Path
from types import SimpleNamespace

import execution
import jupyter_kernels
import nbformat
import psutil
import pytest
import solutions
import yaml
from sphinx.errors import ConfigError

import toda_lib

ROOT = Path(__file__).parents[2]


def notebook(*code, **metadata):
    cells = [nbformat.v4.new_code_cell(each) for each in code]
    return nbformat.v4.new_notebook(cells=cells, metadata=metadata)


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Return a function that tells what a build would run, in a book where c shows a's results."""
    files = {f"book/{name}": tmp_path / f"{name}.ipynb" for name in "abc"}
    for name, path in files.items():
        nbformat.write(notebook(needs=["a"] if name == "book/c" else []), path)
    files["book/page"] = tmp_path / "page.md"
    env = SimpleNamespace(found_docs=set(files), doc2path=files.get)
    idle = SimpleNamespace(start=lambda paths, home: None)
    app = SimpleNamespace(toda_build=idle, doctreedir="", config=SimpleNamespace(toda_slowest=[]))
    (tmp_path / "library").mkdir()
    monkeypatch.setattr(toda_lib, "__file__", str(tmp_path / "library/__init__.py"))
    monkeypatch.setenv("TODA_PROFILE", "quick")

    def run(chapter="", changed=()):
        monkeypatch.setenv("TODA_CHAPTER", chapter)
        names = execution.outdated(None, env, set(), set(changed), set())
        execution.start(app, env, list(names))
        env.toda_ran_with.update(dict.fromkeys(names, env.toda_inputs))
        return "".join(name.removeprefix("book/") for name in names)

    return run


def test_a_notebook_runs_again_when_the_library_or_profile_changes(build, tmp_path, monkeypatch):
    assert [build(), build()] == ["abc", ""]
    monkeypatch.setenv("TODA_PROFILE", "paper")
    assert build() == "abc"
    (tmp_path / "library/microscope.js").write_text("let x = 2;")
    assert [build("book/b.ipynb"), build()] == ["b", "ac"]
    with pytest.raises(ConfigError, match="no chapter d: choose from a, b, c"):
        build("d")
    monkeypatch.setenv("TODA_PROFILE", "fast")
    with pytest.raises(ValueError, match="TODA_PROFILE.*fast"):
        build()


def test_a_chapter_runs_together_with_those_whose_results_it_shows(build):
    build()
    assert build(changed=["book/a"]) == build(changed=["book/c"]) == "ac"
    assert [build("a", changed=["book/a"]), build(), build()] == ["a", "ac", ""]


def test_the_slowest_chapters_are_chapters():
    slowest = yaml.safe_load((ROOT / "_config.yml").read_text())["sphinx"]["config"]["toda_slowest"]
    assert set(slowest) <= {path.stem for path in ROOT.glob("book/*.ipynb")}


def test_the_slowest_go_first_and_a_chapter_follows_those_that_it_needs(tmp_path):
    def order(slowest, **chapters):
        for name, needs in chapters.items():
            nbformat.write(notebook(needs=list(needs)), tmp_path / f"{name}.ipynb")
        paths = [tmp_path / f"{name}.ipynb" for name in chapters]
        return "".join(path.stem for path in execution.in_order(paths, list(slowest)))

    assert order("xdc", a="bz", b="", c="", d="") == "dcba"  # x and z are not to be run
    with pytest.raises(CycleError):
        order("", a="b", b="a")


def executed(folder, *code):
    run = jupyter_kernels.Run(notebook(*code), folder, 300)
    run.execute(jupyter_kernels.environment(folder / "kernels"))
    return run.failure, [output for cell in run.notebook.cells for output in cell.outputs]


def test_a_kernel_behaves_as_in_jupyterlab_and_leaves_no_process(tmp_path):
    (tmp_path / "beside.py").write_text("import os; pid = os.getpid()")
    failure, (text, warning, figure) = executed(
        tmp_path,
        "import beside; print(beside.pid)",
        "import warnings; warnings.warn('take care')",
        "import matplotlib.pyplot as plt; plt.plot([0, 1]);",
    )
    assert not psutil.pid_exists(int(text.text)) and "image/png" in figure.data
    assert warning.name == "stderr" and "UserWarning: take care" in failure


def test_the_settings_of_the_reader_do_not_reach_a_kernel(tmp_path, monkeypatch):
    files = {
        ".config/matplotlib/matplotlibrc": "text.usetex: True",
        ".config/matplotlib/stylelib/old.mplstyle": "no.such.key: 1",
        ".ipython/profile_default/ipython_config.py": "c.InteractiveShellApp.exec_lines=['x = 1']",
        ".ipython/profile_default/startup/0.py": "x = 2",
        "named_rc": "font.family: No Such Font",
        "startup.py": "x = 3",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    variables = {
        "HOME": tmp_path,
        "XDG_CONFIG_HOME": tmp_path / ".config",
        "MATPLOTLIBRC": tmp_path / "named_rc",
        "MPLBACKEND": "TkAgg",
        "NUMBA_DISABLE_JIT": 1,
        "PYTHONOPTIMIZE": 1,  # which would skip every check
        "PYTHONSTARTUP": tmp_path / "startup.py",
        "PYTHONWARNINGS": "always",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    failure, (text, figure) = executed(
        tmp_path,
        "import os; print('x' in dir(), __debug__, os.environ.get('NUMBA_DISABLE_JIT'))",
        "import matplotlib.pyplot as plt; plt.title('50 % & more');",
    )
    assert not failure and text.text == "False True None\n" and "image/png" in figure.data


def test_a_failure_is_reported_in_plain_text(tmp_path):
    failure, outputs = executed(tmp_path, "print('so far')", "1 / 0", "print('no further')")
    assert failure.strip().endswith("ZeroDivisionError: division by zero")
    assert "\x1b" not in failure and [each.output_type for each in outputs] == ["stream", "error"]
    assert "DeadKernelError" in executed(tmp_path, "import os; os._exit(1)")[0]


@pytest.mark.parametrize(
    ("said", "is_solved"),
    [
        (["**Right.**"], True),
        (["**Not yet.**"], False),
        (["**Right.**", "**Not right.**"], False),
        ([], False),
    ],
)
def test_a_solution_must_be_told_that_it_is_right(said, is_solved):
    code = "```python\nexercise_1.check(f)\n```"
    source = f"<details>\n<summary>Solution</summary>\n\n{code}\n\n</details>"
    unfolded = solutions.unfold(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(source)])
    )
    outputs = [nbformat.v4.new_output("display_data", {"text/markdown": text}) for text in said]
    unfolded.cells[-1].outputs = outputs
    assert (not solutions.unsolved(unfolded)) == is_solved


def test_a_build_speaks_while_it_waits_and_keeps_the_order(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(execution, "SILENT_SECONDS", 0.2)
    wait = "import os, time\nwhile not os.path.exists('go'): time.sleep(0.05)"
    paths = [tmp_path / "slow.ipynb", tmp_path / "last.ipynb"]
    nbformat.write(notebook(wait, "open('done', 'w').close()"), paths[0])
    nbformat.write(notebook("open('done').close()", needs=["slow"]), paths[1])
    build, printed = execution.Build(), ""
    try:
        build.start(paths, tmp_path / "kernels")
        for _ in range(2400):
            printed += capsys.readouterr().out
            if printed.count("...  slow\n") >= 2:
                break
            time.sleep(0.05)
        (tmp_path / "go").touch()
        assert not any(build.runs[path].get().failure for path in paths)
    finally:
        build.closed.set()
    assert "Running 2 chapter" in printed and printed.count("...  slow\n") >= 2
    assert "2/2  last" in capsys.readouterr().out
