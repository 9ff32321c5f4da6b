"""Every page of the built book, opened from file:// with no network."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import pytest
from playwright.sync_api import expect

ROOT = Path(__file__).parents[2]


def test_page(used_page, html, name):
    """One test for each page, because loading it takes most of the time."""
    path = html / f"{name}.html"
    assert path.stat().st_size < 5e6
    page = used_page
    page.goto(path.as_uri())
    page.evaluate("async () => { await window.MathJax?.startup?.promise; }")
    article = page.locator("article.bd-article")

    check_first_screen(article)
    check_dropdowns(article)
    check_maths(article)
    check_code(article)
    check_images(article)
    check_controls(article)
    if (ROOT / f"{name}.ipynb").exists() and name != "book/index":
        check_notebook(page, ROOT / f"{name}.ipynb")
        check_numbers(article)
    check_dark_theme(page, article)
    check_print(page, article)
    page.set_viewport_size({"width": 320, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 320", timeout=20_000)
    check_tables(article)
    check_formulas(article, may_scroll="span" if name != "book/reference/api" else "*")
    check_punctuation(article)


def test_front_door_leads_to_the_first_page(page, html):
    page.goto((html / "index.html").as_uri())
    page.wait_for_url("**/book/index.html")
    expect(page.locator("article h1")).to_be_visible()


@pytest.mark.parametrize("chapter", ["index", "lax_microscope"])
def test_the_live_microscope_runs_once_it_is_seen_and_when_enlarged(page, html, chapter):
    page.emulate_media(reduced_motion="no-preference")
    page.goto((html / f"book/{chapter}.html").as_uri())
    if chapter != "index":  # a chapter shows its parameters first
        page.locator("toda-microscope").scroll_into_view_if_needed()
    expect(page.locator("#rapidities")).to_be_in_viewport(ratio=1)
    clock = "document.querySelector('toda-microscope').ring.time"
    page.wait_for_function(f"() => {clock} > 0")
    before = page.locator("#rapidities").bounding_box()["width"]
    page.locator("button.toda-enlarge").first.click()
    assert page.locator("dialog #rapidities").bounding_box()["width"] > 1.3 * before
    page.wait_for_function(f"time => {clock} > time + 0.1", arg=page.evaluate(clock))


@pytest.mark.parametrize("width", [1400, 360])
def test_figures_enlarge_and_keep_their_sliders(page, html, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.goto((html / "book/hard_rods.html").as_uri())
    dialog = page.locator("dialog.toda-enlarged")
    for kind in (".toda-figure", ".toda-slider"):
        image = page.locator(f"article {kind} img:visible").first
        before = image.bounding_box()["width"]
        image.click()
        assert dialog.locator("img:visible").first.bounding_box()["width"] > 1.3 * before
        for handle in dialog.locator("input").all():
            handle.press("End")
            expect(dialog.locator(".toda-frame").last).to_be_visible()
        page.keyboard.press("Escape")
        expect(dialog).to_have_count(0)
        assert image.bounding_box()["width"] == before

    page.locator("button.toda-enlarge").first.press("Enter")
    dialog.get_by_text("Close").click()
    expect(dialog).to_have_count(0)


def test_a_first_visit_logs_no_error(page, html):
    errors = []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.goto((html / "book/reference/running.html").as_uri())
    assert page.evaluate("document.documentElement.dataset.theme") == "light" and not errors


def search(page, html, query):
    page.goto((html / "search.html").as_uri() + f"?q={query}")
    expect(page.locator("#search-results h2")).to_have_text("Search results")
    return page.locator("#search-results li")


@pytest.mark.parametrize(
    ("query", "word", "early"),
    [
        ("jackknife", "jackknif", "reference/experiments"),
        ("GHD", "ghd", "hydrodynamics"),
        ("effective velocities", "effect|veloc", "hydrodynamics"),
    ],
)
def test_search_puts_the_main_page_early_and_the_word_in_each_excerpt(
    page, html, query, word, early
):
    results = search(page, html, query)
    links = results.locator("a").evaluate_all("all => all.map(a => a.pathname)")
    assert any(link.endswith(f"book/{early}.html") for link in list(dict.fromkeys(links))[:4])
    excerpts = results.locator("p.context").all_text_contents()
    assert len(excerpts) == len(links) and all(re.search(word, each, re.I) for each in excerpts)


def test_search_copes_with_nothing_and_with_markup(page, html):
    for query in ("xyzzyx", "(*", "<b>xyzzyx"):
        assert search(page, html, query).count() == 0


@pytest.mark.parametrize(("query", "chapter"), [("Lyapunov", "thouless"), ("matplotlib", "kdv")])
def test_a_search_hit_opens_at_its_word_even_in_folded_code(page, html, query, chapter):
    search(page, html, query).locator(f"a[href^='book/{chapter}.html']").last.click()
    page.wait_for_url(f"**/{chapter}.html?*")
    first = page.locator(f"[id='{urlparse(page.url).fragment}'] mark:visible").first
    expect(first).to_be_in_viewport(timeout=60_000)
    assert first.inner_text().lower().startswith(query.lower())


def test_each_row_of_the_papers_figures_lands_on_its_figure(page, html):
    page.goto((html / "book/reference/figures.html").as_uri())
    rows = page.locator("article tbody tr").evaluate_all("""rows => rows.map(row =>
        [row.cells[0].innerText.trim(), row.querySelector('td:last-child a').href])""")
    assert {int(re.match(r"\d+", number)[0]) for number, _ in rows} == set(range(1, 15))
    for number, address in rows:
        page.goto(address)
        page.evaluate("async () => { await window.MathJax?.startup?.promise; }")
        output = page.locator(f".output:has(> #{urlparse(address).fragment})")
        expect(output.locator("img:visible").first).to_be_in_viewport(ratio=0.9)
        caption = output.locator("+ .toda-caption").inner_text()
        assert re.search(rf"\s{re.escape(number)}(\s|,).*of\sChahal", caption), address


def test_a_formula_that_is_too_wide_scrolls_and_says_so(page, html):
    page.goto((html / "book/hard_rods.html").as_uri())
    page.evaluate("""async () => {
        await MathJax.startup.promise;
        const sum = 'a + '.repeat(30) + 'z';
        document.querySelector('article h1').insertAdjacentHTML('afterend', `<div id="wide">
            <p><span class="math">\\\\(${sum}\\\\)</span></p>
            <div class="math">\\\\[${sum}\\\\]</div></div>`);
        await MathJax.typesetPromise(['#wide']);
    }""")
    page.set_viewport_size({"width": 320, "height": 700})
    expect(page.locator("#wide .toda-scrolls")).to_have_count(2)
    check_formulas(page.locator("article.bd-article"), may_scroll="*")


def test_a_source_page_has_the_menu_on_a_phone(page, html):
    page.set_viewport_size({"width": 320, "height": 700})
    page.goto((html / "_modules/toda_lib/plotting.html").as_uri())
    page.locator("button.primary-toggle:visible").click()
    expect(page.locator("a[href$='book/hard_rods.html']:visible")).to_be_in_viewport()


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext, from Poppler")
def test_a_printed_figure_shares_a_sheet_with_its_caption(page, html):
    page.goto((html / "book/thouless.html").as_uri())
    page.evaluate("""async () => {
        await MathJax.startup.promise;
        document.querySelectorAll('.toda-figure, .toda-slider').forEach((figure, n) => {
            figure.prepend(`begins${n}.`);
            figure.parentNode.nextElementSibling.append(`ends${n}.`);
        });
    }""")
    read = subprocess.check_output(["pdftotext", "-", "-"], input=page.pdf(format="A4"))
    sheets = read.decode().split("\f")
    begun, ended = (
        [re.findall(rf"{x}(\d+)\.", text) for text in sheets] for x in ("begins", "ends")
    )
    assert any(begun) and begun == ended
    text = " ".join(sheets)
    assert "assert" in text and not re.search(
        "Enlarge|Show the (code|imports|set-up)|Back to top", text
    )
    assert not page.locator("details.toda-solution[open]").count()


def check_print(page, article):
    """From the dark theme too, print is dark on white, whole, and without controls."""
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    try:
        colours = article.locator("p:visible >> nth=0").or_(article.locator("pre .k >> nth=0"))
        for colour in colours.evaluate_all("all => all.map(x => getComputedStyle(x).color)"):
            assert sum(map(int, re.findall(r"\d+", colour)[:3])) < 3 * 128
        assert not page.locator("button:visible, input:visible").count()
        check_tables(article)
        check_formulas(article, may_scroll="nothing")
    finally:
        page.emulate_media(media="screen")
        page.evaluate("dispatchEvent(new Event('afterprint'))")


def check_formulas(article, may_scroll):
    """Each formula is whole. Or, if it is of a kind that `may_scroll`, it does so, and says so."""
    faults = article.evaluate(
        """async (article, mayScroll) => {
        for (let i = 0; i < 3; i++) await new Promise(requestAnimationFrame);
        const right = box => box.getBoundingClientRect().right;
        return [...article.querySelectorAll('.math')].filter(formula => {
            const ink = formula.querySelector('mjx-math'), box = ink.parentNode;
            const edge = () => Math.min(right(formula), right(box), right(article)) + 1;
            const width = x => x.getBoundingClientRect().width;
            if (!formula.checkVisibility()) return false;
            if (right(ink) <= edge() && width(ink) <= width(formula) + 1) return false;
            box.scrollLeft = box.scrollWidth;
            const sign = getComputedStyle(formula, '::before').content;
            return !(formula.matches(mayScroll) && right(ink) <= edge() && /Scroll/.test(sign));
        }).map(formula => formula.querySelector('math').textContent + ' ' + formula.id);
    }""",
        may_scroll,
    )
    assert not faults


def check_first_screen(article):
    """A chapter's first picture comes before its sections, and all open code but the parameters."""
    code = ".cell:not(.tag_hide-input, .tag_parameters) .cell_input"
    marks = f"h2, {code}, .toda-figure, .toda-slider"
    is_picture = article.locator(marks).evaluate_all(
        "all => all.map(x => /toda-/.test(x.className))"
    )
    assert not any(is_picture) or is_picture[0]


def check_numbers(article):
    """The chapter has a number or a letter, and its figures and equations count up from 1."""
    chapter = re.match(r"(\d+|[A-Z])\. ", article.locator("h1").inner_text())[1]
    count = article.locator(".toda-figure, .toda-slider").count()
    labels = article.locator(".toda-caption .toda-number").all_text_contents()
    assert labels == [f"Figure {chapter}.{n + 1}." for n in range(count)]
    equations = [text.rstrip("#") for text in article.locator(".eqno").all_text_contents()]
    assert equations == [f"({n + 1})" for n in range(len(equations))]  # as the text cites them
    assert article.locator("button.toda-enlarge").count() == count
    assert article.locator("#checks > :not(h2, details)").count() == 0


def check_code(article):
    """No code scrolls sideways, folded or not."""
    wide = article.evaluate("""article => {
        article.querySelectorAll('details').forEach(fold => fold.open = true);
        const boxes = article.querySelectorAll('pre, div:has(> pre), dt.sig');
        return [...boxes].filter(box => box.scrollWidth > box.clientWidth + 1)
            .map(box => box.textContent.slice(0, 80));
    }""")
    assert not wide


def check_punctuation(article):
    """A comma or a full stop stands on the line of the formula before it."""
    stranded = article.locator("span.math").evaluate_all("""all => all.filter(formula => {
        const text = formula.nextSibling;
        if (!/^[.,;:?)]/.test(text?.data ?? '') || !formula.checkVisibility()) return false;
        const range = document.createRange();
        range.setStart(text, 0);
        range.setEnd(text, 1);
        return range.getBoundingClientRect().left < formula.getBoundingClientRect().right - 2;
    }).map(formula => formula.parentNode.textContent)""")
    assert not stranded


def check_tables(article):
    """No table is cut off, and no measurement is broken over two lines."""
    cut_off = article.evaluate("""async article => {
        for (let i = 0; i < 3; i++) await new Promise(requestAnimationFrame);
        const edge = article.getBoundingClientRect().right + 1;
        return [...article.querySelectorAll('th, td')].filter(cell => cell.checkVisibility() && (
            cell.getBoundingClientRect().right > edge || cell.scrollWidth > cell.clientWidth + 1
        )).map(cell => cell.textContent);
    }""")
    assert not cut_off
    broken = article.locator("td p").evaluate_all("""cells => cells.filter(cell => {
        const range = document.createRange();
        range.selectNodeContents(cell);
        const lines = new Set([...range.getClientRects()].map(box => box.top));
        return /^\\S+\\s±\\s\\S+$/.test(cell.textContent) && lines.size > 1;
    }).map(cell => cell.textContent)""")
    assert not broken


def check_dropdowns(article):
    """Solutions and checks start closed. They are left open, for the other checks."""
    # In one call, since scrolling to each of them takes most of a second.
    seen = article.locator("details.toda-solution, details.toda-checks").evaluate_all("""
        all => all.map(dropdown => {
            const content = dropdown.querySelector(':scope > :not(summary)');
            const before = content.checkVisibility();
            dropdown.querySelector('summary').click();
            return [before, content.checkVisibility()];
        })""")
    assert all(each == [False, True] for each in seen)


def check_maths(article):
    assert not article.locator(".math:not(:has(mjx-container))").all_text_contents()
    # MathJax marks bad syntax as an error, and sets an unknown command in red.
    assert not article.locator("merror, mtext[mathcolor=red]").all_text_contents()
    prose = article.evaluate("""article => {
        const copy = article.cloneNode(true);
        copy.querySelectorAll('pre, code, .math, script, style').forEach(node => node.remove());
        return copy.textContent;
    }""")
    assert not re.findall(r".{0,30}(?:\$|\\[a-zA-Z]{2,}|:math:).{0,30}", prose)


def check_images(article):
    images = article.locator("img").evaluate_all(
        "images => images.map(image => [image.alt, image.complete && image.naturalWidth > 0])"
    )
    for alt, loaded in images:
        # Where there is no alt text, Sphinx puts in the file's name.
        assert " " in alt.strip(), f"an image has no alt text: {alt!r}"
        assert loaded, alt


def check_controls(article):
    controls = "input, select, button:not(.copybtn, .toda-enlarge), script[type*='jupyter.widget']"
    dead = article.locator(f":is({controls}):not(.toda-slider *, .xr-wrap *)")
    assert dead.count() == article.locator("toda-microscope").locator("input, button").count()
    for slider in article.locator(".toda-slider").all():
        for handle, label in zip(
            slider.locator("input").all(), slider.locator("output").all(), strict=True
        ):
            seen = []
            for key in ("End", "Home"):
                handle.press(key)
                frame = slider.locator(".toda-frame:visible img").first
                assert label.inner_text() in frame.get_attribute("alt")
                seen.append((frame.get_attribute("src"), label.inner_text()))
            assert all(last != first for last, first in zip(*seen, strict=True)), label.inner_text()
        for button in slider.locator("button").all():
            button.click()
            handle.page.wait_for_function("input => input.value > 0", arg=handle.element_handle())
            button.click()
            expect(button).to_have_text("Play")


def check_notebook(page, source):
    text = source.read_text(encoding="utf-8")
    assert page.locator("details.toda-solution").count() == text.count("<summary>Solution")
    assert page.locator(".toda-slider").count() >= text.count("book.explore(")
    assert ("live explorer" in page.inner_text("article")) == ("book.explore(" in text)
    assert re.search(r"with the (quick|standard|paper) profile", page.inner_text("article"))
    link = page.locator("a.btn-download-source-button").evaluate("link => link.href")
    assert Path(url2pathname(urlparse(link).path)).read_bytes() == source.read_bytes()
    has_repository = bool(os.environ.get("GITHUB_REPOSITORY"))
    assert page.locator("a[href*='mybinder.org']").count() == has_repository


def check_dark_theme(page, article):
    """Sentences that cells display must turn light with the rest of the text."""
    page.evaluate("document.documentElement.dataset.theme = 'dark'")
    colours = article.locator("h1, .cell_output p, .toda-slider output").evaluate_all(
        "nodes => nodes.map(node => getComputedStyle(node).color.match(/\\d+/g).map(Number))"
    )
    assert min(sum(colour[:3]) for colour in colours) > 3 * 128
