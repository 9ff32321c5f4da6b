"""A chapter's results reach another, and never when they are out of date."""

import ast
import json
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pytest

from toda_lib import book
from toda_lib.book import _cache

RESULTS = {"$P = 1$": {"measured": [[1.0, 0.1]], "lag": 20}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TODA_CACHE", str(tmp_path / "cache"))
    for name in ("TODA_PROFILE", "TODA_STATIC", "TODA_CHAPTER"):
        monkeypatch.delenv(name, raising=False)
    save("R = 10")


def save(*code, prose="Rods"):
    cells = [nbformat.v4.new_markdown_cell(prose), *map(nbformat.v4.new_code_cell, code)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), "rods.ipynb")


def test_arrays_arrive_as_lists_with_every_digit():
    values = np.random.default_rng(0).normal(size=(3, 2))
    book.hand_over("rods", {"b": {"values": values}, "a": np.int64(3)})
    assert list(book.handed_over("rods").items()) == [("b", {"values": values.tolist()}), ("a", 3)]
    assert book.handed_over("boxes") is None


def test_each_profile_has_its_own_results(monkeypatch):
    book.hand_over("rods", RESULTS)
    monkeypatch.setenv("TODA_PROFILE", "quick")
    assert book.handed_over("rods") is None
    shutil.copytree("cache/handed_over/standard", "cache/handed_over/quick")
    assert book.handed_over("rods") is None
    book.hand_over("rods", {"other": 1})
    monkeypatch.setenv("TODA_PROFILE", "standard")
    assert book.handed_over("rods") == RESULTS


def test_new_code_outdates_results_but_prose_and_empty_cells_do_not():
    book.hand_over("rods", RESULTS)
    save("R = 10", "", prose="Hard rods")
    assert book.handed_over("rods") == RESULTS
    save("R = 11")
    assert book.handed_over("rods") is None


def test_a_new_library_outdates_results(monkeypatch):
    book.hand_over("rods", RESULTS)
    monkeypatch.setattr(_cache, "_LIBRARY", "another")
    assert book.handed_over("rods") is None


def test_a_notebook_need_not_be_a_file():
    book.hand_over("boxes", RESULTS)
    assert book.handed_over("boxes") == RESULTS


@pytest.mark.parametrize("content", [b"", b"\xff", b"[]", b"{}"])
def test_a_damaged_file_counts_as_missing(content):
    book.hand_over("rods", RESULTS)
    Path("cache/handed_over/standard/rods.json").write_bytes(content)
    assert book.handed_over("rods") is None


def test_only_a_build_of_the_whole_book_fails_for_missing_results(monkeypatch):
    monkeypatch.setenv("TODA_STATIC", "1")
    with pytest.raises(LookupError, match=r"rods\.ipynb .* standard profile"):
        book.handed_over("rods")
    monkeypatch.setenv("TODA_CHAPTER", "summary")
    assert book.handed_over("rods") is None


@pytest.mark.parametrize(
    ("chapter", "results", "message"),
    [
        ("rods.ipynb", RESULTS, "chapter must be a name"),
        ("book/rods", RESULTS, "chapter must be a name"),
        ("rods", [1.0], "must be a dict"),
        ("rods", {"theory": np.sin}, "got a ufunc"),
    ],
)
def test_bad_input_is_named(chapter, results, message):
    with pytest.raises(ValueError, match=message):
        book.hand_over(chapter, results)


def test_the_chapters_hand_over_just_what_others_need():
    needed, given = set(), set()
    for path in Path(__file__).parents[2].glob("book/*.ipynb"):
        notebook = json.loads(path.read_bytes())
        needed.update(notebook["metadata"].get("needs", []))
        code = [
            "".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"
        ]
        for node in ast.walk(ast.parse("\n".join(code))):
            called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            assert called not in ("exec", "eval"), f"{path.name} runs source that is not its own"
            if called == "book.hand_over":
                assert node.args[0].value == path.stem
                given.add(path.stem)
    assert needed == given != set()
