"""Small books, built with the real configuration: what is printed, what fails, and the links."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell as code
from nbformat.v4 import new_markdown_cell as prose

ROOT = Path(__file__).parents[2]
PAGES = {
    "book/reference/running.md": "# Running\n## At home\n## On Binder or Colab\n`git+@REPOSITORY@`",
    "book/reference/bibliography.md": "# Bibliography\n```{bibliography}\n:all:\n```",
    "toda_lib/systems/gas.py": "def pressure(): ...",
}
FIGURES = """
from matplotlib.figure import Figure
from toda_lib import book
for caption in [
    "As Figs. 9 and 10 of [Chahal et al.](https://arxiv.org/abs/2606.15131)",
    "Not Fig. 3 of another paper.",
    "Fig. 11(a) of Chahal et al.",
]:
    book.show(Figure((1, 1)), "A blank.", caption)
exercise_1 = book.Exercise(abs, [(-2.0,)])
"""
LINKS = """
[Toda](https://doi.org/10.1143/JPSJ.22.431), [Toda](reference/bibliography.md#toda67),
[source](../toda_lib/systems/gas.py), [figure](kdv.ipynb#paper-figure-11a)

## Exercises
### Exercise 1
"""
SOLUTION = (
    "<details>\n<summary>Solution</summary>\n\nThus.\n\n"
    "```python\nexercise_1.check({})\n```\n\n</details>"
)


def build(folder, chapters, moved, **variables):
    """Build a book of these `chapters`, each a list of cells."""
    config = yaml.safe_load((ROOT / "_config.yml").read_text())
    sphinx = config["sphinx"]
    config["bibtex_bibfiles"] = [str(ROOT / "book/references.bib")]
    sphinx["config"] |= {"html_static_path": [str(ROOT / "book/_static")], "toda_moved": moved}
    sphinx["local_extensions"] = dict.fromkeys(sphinx["local_extensions"], str(ROOT / "book/_ext"))
    first, *others = [
        f"book/{name}" for name in ["reference/running", *chapters, "reference/bibliography"]
    ]
    part = {"caption": "All", "numbered": 1, "chapters": [{"file": name} for name in others]}
    toc = {"format": "jb-book", "root": first, "parts": [part]}
    (folder / "book/reference").mkdir(parents=True)
    (folder / "_config.yml").write_text(yaml.safe_dump(config))
    (folder / "_toc.yml").write_text(yaml.safe_dump(toc))
    for name, text in PAGES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    for name, body in chapters.items():
        cells = [prose(f"# {name}"), *body]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), folder / f"book/{name}.ipynb")
    environment = {
        name: value
        for name, value in os.environ.items()
        if "GITHUB" not in name and name != "TODA_CHAPTER"
    }
    done = subprocess.run(
        [Path(sys.executable).with_name("jupyter-book"), "build", "-W", "--keep-going", folder],
        env=environment | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return SimpleNamespace(status=done.returncode, log=done.stdout, html=folder / "_build/html")


def page(book, name):
    return BeautifulSoup((book.html / f"book/{name}.html").read_text("utf-8"), "html.parser")


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    scratch = tmp_path_factory.mktemp("scratch") / ("long" * 30)  # too long for a socket's name
    scratch.mkdir()
    (scratch / "matplotlibrc").write_text("text.usetex: True\nfont.family: No Such Font")
    starter = code("exercise_1.check(lambda x: ...)", metadata={"tags": ["exercise"]})
    cells = [
        code("print(6 * 7)"),
        code(FIGURES),
        prose(LINKS),
        starter,
        prose(SOLUTION.format("abs")),
    ]
    moved = {"book/kdv": {"old": "book/reference/running#at-home"}}
    variables = {"GITHUB_REPOSITORY": "owner/name", "GITHUB_REF_NAME": "trunk"}
    variables |= {"TMPDIR": str(scratch), "MPLCONFIGDIR": str(scratch)}
    built = build(folder, {"kdv": cells}, moved, **variables)
    assert built.status == 0, built.log
    return built


def test_a_sound_book_is_built_with_few_words_and_links_to_its_repository(book):
    assert re.search(r"Running 1 chapter.*\n(.*\n)*.* 1/1  kdv .* s of CPU", book.log)
    assert not re.search("warning|Config\\(|reading sources|--existing", book.log, re.I), book.log

    chapter = page(book, "kdv")
    assert chapter.select_one(".cell_output").text.strip() == "42"
    assert '{"#old": "reference/running.html#at-home"}' in str(chapter.head)
    links = chapter.select(".article-header-buttons a[href^=http]")
    binder = "https://mybinder.org/v2/gh/owner/name/trunk?urlpath=lab/tree/book/kdv.ipynb"
    colab = "https://colab.research.google.com/github/owner/name/blob/trunk/book/kdv.ipynb"
    assert {link["href"]: link.text.strip() for link in links} == {
        "https://github.com/owner/name": "",
        binder: "Binder (untested)",
        colab: "Colab (untested)",
    }
    assert "git+https://github.com/owner/name@trunk" in page(book, "reference/running").text


def test_a_citation_leads_to_its_entry_and_that_to_the_source(book):
    links = page(book, "kdv").select("article a[href*=bibliography]")
    assert [link.text for link in links] == ["Chahal et al.", "Toda", "Toda"]
    entries = page(book, "reference/bibliography")
    sources = ["https://arxiv.org/abs/2606.15131", *["https://doi.org/10.1143/JPSJ.22.431"] * 2]
    for link, source in zip(links, sources, strict=True):
        assert entries.find(id=link["href"].partition("#")[2]).find("a", href=source)


def test_a_link_to_a_module_leads_to_a_page_of_its_source_with_the_menu(book):
    link = page(book, "kdv").find("a", string="source")
    source = page(book, link["href"].removesuffix(".html"))
    assert source.select_one("article pre .nf").text == "pressure"
    assert source.select(".bd-sidebar-primary a[href$='book/kdv.html']")


def test_the_figures_of_the_paper_have_anchors(book):
    chapter = page(book, "kdv")
    marks = chapter.select("[id^=paper-figure-]")
    found = {
        each["id"].removeprefix("paper-figure-"): each.find_next("div")["id"] for each in marks
    }
    assert found == {"9": "figure-1", "10": "figure-1", "11a": "figure-3"}
    assert chapter.find("a", string="figure")["href"] == "#paper-figure-11a"


def test_a_solution_is_run_for_the_page_and_not_for_the_download(book):
    chapter = page(book, "kdv")
    assert "Right." in chapter.select_one("details.toda-solution .cell_output").text
    assert chapter.select(".tag_exercise") and "Not yet" not in chapter.text
    download = nbformat.read(book.html / "_sources/book/kdv.ipynb", 4)
    assert download.cells[-1].source == SOLUTION.format("abs")


def test_every_fault_fails_the_build_and_is_named(tmp_path):
    chapters = {
        "kdv": [code("1 / 0")],
        "calogero": [code("import warnings; warnings.warn('care')")],
    }
    chapters["rods"] = [
        code(FIGURES),
        prose("## Exercises\n### Exercise 1"),
        prose(SOLUTION.format("lambda x: ...")),
    ]
    moved = {"book/kdv": {"old": "book/calogero#gone", "kdv": "book/calogero#calogero"}}
    faulty = build(tmp_path, chapters, moved)
    assert faulty.status != 0
    for message in (
        "WARNING: kdv.ipynb failed: ZeroDivisionError: division by zero",
        "UserWarning: care",
        "WARNING: rods.ipynb failed: the solution with exercise_1.check is not right",
        "sends book/kdv#old to book/calogero#gone, which does not exist",
        "hides book/kdv#kdv, which exists",
    ):
        assert message in faulty.log
