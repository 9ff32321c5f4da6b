"""The chapters are written so that a reader can change them, and do their exercises."""

import ast
import builtins
import re
import subprocess
import symtable
import sys
from pathlib import Path

import matplotlib as mpl
import nbformat
import pytest
import solutions
import yaml

from toda_lib import book

ROOT = Path(__file__).parents[2]
CHAPTERS = sorted(path.stem for path in ROOT.glob("book/*.ipynb") if path.stem != "index")
WITHOUT_A_RUN_OF_THEIR_OWN = ["differences", "six_systems"]
SIMULATING = [name for name in CHAPTERS if name not in WITHOUT_A_RUN_OF_THEIR_OWN]
FIRST_PART = yaml.safe_load((ROOT / "_toc.yml").read_text())["parts"][0]["chapters"]
ON_THE_PAPER = [Path(entry["file"]).name for entry in FIRST_PART]
FOLDED = {"hide-input", "remove-input"}


def notebook(name):
    return solutions.unfold(nbformat.read(ROOT / f"book/{name}.ipynb", 4))


def code(name, *tags):
    """The code cells of a chapter, solutions included, or those with one of the `tags`."""
    cells = [cell for cell in notebook(name).cells if cell.cell_type == "code"]
    return [cell for cell in cells if not tags or set(tags) & set(cell.metadata.get("tags", []))]


def nodes(cells):
    return [node for cell in cells for node in ast.walk(ast.parse(cell.source))]


def assigned(cell):
    symbols = symtable.symtable(cell.source, "cell", "exec").get_symbols()
    return {each.get_name() for each in symbols if each.is_assigned() or each.is_imported()}


def globals_in(source):
    """The global names that some code reads, and does not itself define."""
    tables = [top := symtable.symtable(source, "cell", "exec")]
    for table in tables:
        tables += table.get_children()
    symbols = [each for table in tables for each in table.get_symbols()]
    read = {each.get_name() for each in symbols if each.is_global() and each.is_referenced()}
    own = {each.get_name() for each in top.get_symbols() if each.is_local()}
    return read - own - set(vars(builtins))


@pytest.mark.parametrize("name", SIMULATING)
def test_one_visible_cell_assigns_the_parameters(name):
    imports, parameters, *later = code(name)
    assert all(isinstance(x, ast.Import | ast.ImportFrom) for x in ast.parse(imports.source).body)
    assert [cell.metadata.tags for cell in code(name, "parameters")] == [["parameters"]]
    assert "parameters" in parameters.metadata.tags and globals_in(parameters.source) <= {"book"}
    assert not assigned(parameters) & set().union(*map(assigned, later))
    assert max(map(len, parameters.source.splitlines())) < 80


@pytest.mark.parametrize("name", SIMULATING)
@pytest.mark.parametrize("profile", ["quick", "standard", "paper"])
def test_every_parameter_has_a_range_and_is_shipped_at_its_default(name, profile, monkeypatch):
    """Otherwise the build would take the chapter for changed, and let its remarks fail."""
    monkeypatch.setenv("TODA_PROFILE", profile)
    imports, parameters, following, *_ = code(name)
    (call,) = [
        node
        for node in nodes([following])
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "book.parameters"
    ]
    assert {keyword.arg for keyword in call.keywords} == assigned(parameters)
    with mpl.rc_context():
        exec(f"{imports.source}\n{parameters.source}\n{ast.unparse(call)}", {})
    with pytest.raises(AssertionError):
        book.remark(False, "A claim that fails.")


@pytest.mark.parametrize("name", ["index", *CHAPTERS])
def test_the_state_of_a_page_is_assigned_once(name):
    """A loop over `state` would put later data under the title and theory of the first."""
    cells = [cell for cell in code(name) if cell not in code(name, "solution")]
    has_state = any(re.search(r"^state = toda\.", cell.source, re.M) for cell in cells)
    assert not has_state or sum("state" in assigned(cell) for cell in cells) == 1


@pytest.mark.parametrize("name", ["index", *CHAPTERS])
def test_folded_cells_are_short_and_every_assertion_states_its_claim(name):
    assert all(len(cell.source.splitlines()) <= 50 for cell in code(name, *FOLDED))
    for node in nodes(code(name)):
        assert not isinstance(node, ast.Assert) or node.msg, ast.unparse(node)
        if isinstance(node, ast.Call) and ".testing." in ast.unparse(node.func):
            assert "err_msg" in ast.unparse(node), ast.unparse(node)


@pytest.mark.parametrize("name", CHAPTERS)
def test_starters_and_solutions_run_the_same_self_checks(name):
    starters, answers = (
        [set(re.findall(r"(exercise_\w+)\.check\(", cell.source)) for cell in code(name, tag)]
        for tag in ("exercise", "solution")
    )
    assert all(starters) and set().union(*starters) == set().union(*answers)
    assert all("..." in cell.source for cell in code(name, "exercise"))


@pytest.mark.parametrize("name", CHAPTERS)
def test_nothing_that_a_student_assigns_reaches_a_self_check_or_a_solution(name):
    cells = code(name)
    first = next((i for i, cell in enumerate(cells) if cell in code(name, "exercise")), len(cells))
    assert not any("book.Exercise(" in cell.source for cell in cells[first:])

    own = [cell for cell in cells if cell not in code(name, "solution", "exercise")]
    functions = {
        node.name: ast.unparse(node)
        for cell in own
        for node in ast.parse(cell.source).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    given = assigned(cells[0]).union(*map(assigned, code(name, "parameters")))
    written = ""  # by the solution that this cell is a part of
    for cell in notebook(name).cells:
        if cell.source.startswith("#### Solution"):
            written = ""
        if "solution" in cell.metadata.get("tags", []):
            written += cell.source + "\n"
            needed = list(globals_in(written))
            for each in needed:
                needed += globals_in(functions.get(each, "")) - set(needed)
            variables = set(needed) - given - set(functions)
            assert not {x for x in variables if not re.fullmatch(r"[A-Z][A-Z\d_]+|exercise_\w+", x)}


@pytest.mark.parametrize("name", ON_THE_PAPER)
def test_a_chapter_on_the_paper_ends_with_an_open_problem(name):
    assert "### Open problem" in notebook(name).cells[-1].source


def test_the_first_part_has_all_figures_of_the_paper():
    rows = re.findall(r"^\| \d.*", (ROOT / "book/reference/figures.md").read_text("utf-8"), re.M)
    assert {name for row in rows for name in re.findall(r"(\w+)\.ipynb", row)} <= set(ON_THE_PAPER)


def test_the_solutions_pass_the_linter(tmp_path):
    for name in CHAPTERS:
        nbformat.write(notebook(name), tmp_path / f"{name}.ipynb")
    command = [sys.executable, "-m", "ruff", "check", "--config", "pyproject.toml", tmp_path]
    command += ["--ignore", "F811"]  # a solution defines again what its starter has
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
