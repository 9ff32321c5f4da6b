"""A Sphinx extension that gives links better ends in the HTML, and keeps old ones working.

A citation leads to its entry in the bibliography, and a link to a module to a page of its source.
``toda_moved`` gives, for each page, its former anchors and the ``page#anchor`` that each is now.
``book.js`` forwards the reader there.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from docutils import nodes
from pybtex.database import Entry
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.logging import getLogger
from sphinx.util.nodes import make_refnode

logger = getLogger(__name__)

BIBLIOGRAPHY = "book/reference/bibliography"


def address(entry: Entry) -> str:
    """The address by which a notebook cites an `entry`: arXiv's, which is free to read, first."""
    if "eprint" in entry.fields:
        return f"https://arxiv.org/abs/{entry.fields['eprint']}"
    if "doi" in entry.fields:
        return f"https://doi.org/{quote(entry.fields['doi'])}"  # a bracket would end the link
    return entry.fields.get("url", "")


class ResolveLinks(SphinxPostTransform):
    """Resolve citations, by address or as ``bibliography.md#key``, and the paper's figures."""

    default_priority = 8  # before MyST looks for headings of those names

    def run(self, **kwargs: Any) -> None:
        citations = self.env.domaindata["cite"]["citations"]
        by_key = {each.key: each.citation_id for each in citations}
        by_address = {address(each.entry): each.citation_id for each in citations}
        for link in list(self.document.findall(nodes.reference)):
            if link.get("refuri") in by_address and self.env.docname != BIBLIOGRAPHY:
                self.point(link, BIBLIOGRAPHY, by_address[link["refuri"]])
        for xref in list(self.document.findall(addnodes.pending_xref)):
            page, anchor = xref["reftarget"], xref.get("reftargetid") or ""
            if page == BIBLIOGRAPHY and anchor in by_key:
                self.point(xref, page, by_key[anchor])
            elif anchor.startswith("paper-figure-"):  # which exists only once its chapter has run
                self.point(xref, page, anchor)

    def point(self, link: nodes.Element, page: str, anchor: str) -> None:
        here = self.env.docname
        link.replace_self(make_refnode(self.app.builder, here, page, anchor, link.children))


def link_sources(app: Sphinx, doctree: nodes.document) -> None:
    """Turn each link to a Python file, which would be a download, into one to its page."""
    for link in list(doctree.findall(addnodes.download_reference)):
        if link["reftarget"].endswith(".py"):
            page = app.env.relfn2path(link["reftarget"])[0].removesuffix(".py")
            app.env.metadata[app.env.docname].setdefault("toda_sources", []).append(page)
            target = app.builder.get_relative_uri(app.env.docname, page)
            text = link[0].children
            link.replace_self(nodes.reference("", "", *text, refuri=target, internal=True))


def source_pages(app: Any) -> Iterator[tuple[str, dict[str, str], str]]:
    linked = {page for each in app.env.metadata.values() for page in each.get("toda_sources", [])}
    for page in sorted(linked):
        source = Path(app.srcdir, f"{page}.py").read_text(encoding="utf-8")
        code = app.builder.highlighter.highlight_block(source, "python")
        yield page, {"title": f"{page}.py", "body": f"<h1>{page}.py</h1>{code}"}, "page.html"


def anchors(app: Sphinx, page: str) -> set[str]:
    if page not in app.env.all_docs:
        return set()
    elements = app.env.get_doctree(page).findall(nodes.Element)
    return {anchor for element in elements for anchor in element["ids"]}


def check_moves(app: Sphinx, env: Any) -> None:
    for page, moves in app.config.toda_moved.items():
        for old, new in moves.items():
            target, _, anchor = new.partition("#")
            if anchor not in anchors(app, target):
                logger.warning(f"toda_moved sends {page}#{old} to {new}, which does not exist")
            if old in anchors(app, page):
                logger.warning(f"toda_moved hides {page}#{old}, which exists")


def forward(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    targets = {}
    for old, new in app.config.toda_moved.get(page, {}).items():
        target, _, anchor = new.partition("#")
        targets[f"#{old}"] = f"{app.builder.get_relative_uri(page, target)}#{anchor}"
    if targets:
        app.add_js_file(None, body=f"forward({json.dumps(targets)});", priority=900)


def setup(app: Sphinx) -> None:
    app.add_post_transform(ResolveLinks)
    app.connect("doctree-read", link_sources, priority=400)  # before downloads are collected
    app.connect("html-collect-pages", source_pages)
    app.add_config_value("toda_moved", {}, "html")
    app.connect("env-check-consistency", check_moves)
    app.connect("html-page-context", forward)
