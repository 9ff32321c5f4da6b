const html = document.documentElement;
html.dataset.mode ||= "auto"; // on a first visit, which the theme would report as an error

// A click on a figure, or on "Enlarge" in its caption, moves it into a dialog, with its sliders.
function enlarge(figure, panel) {
  const dialog = document.createElement("dialog");
  dialog.className = "toda-enlarged";
  dialog.setAttribute("aria-label", "Enlarged figure");
  dialog.innerHTML = '<form method="dialog"><button>Close</button></form>';
  const gap = document.createElement("div"); // keeps the page from jumping
  gap.style.height = `${figure.offsetHeight}px`;
  figure.replaceWith(gap);
  dialog.append(figure);
  document.body.append(dialog);
  dialog.addEventListener("click", (event) => {
    if (event.target === dialog) dialog.close(); // the backdrop
  });
  dialog.addEventListener("close", () => {
    gap.replaceWith(figure);
    dialog.remove();
  });
  dialog.showModal();
  panel?.scrollIntoView({ block: "nearest" });
}

function offerEnlargement(figure) {
  figure.addEventListener("click", (event) => {
    if (event.target.matches("article img")) enlarge(figure, event.target);
  });
  const caption = figure.closest(".output").nextElementSibling;
  if (!caption?.matches(".toda-caption")) return;
  const button = document.createElement("button");
  Object.assign(button, { type: "button", className: "toda-enlarge", textContent: "Enlarge" });
  button.addEventListener("click", () => enlarge(figure));
  (caption.querySelector("p:last-of-type") ?? caption).append(button);
}

// A browser may break a line on either side of a formula, and so strand a comma or a bracket.
function holdPunctuation(formula) {
  const { previousSibling: before, nextSibling: after } = formula;
  const opening = before?.data?.match(/[([“‘]+$/)?.[0] ?? "";
  const closing = after?.data?.match(/^[.,;:!?)\]”’]+/)?.[0] ?? "";
  if (!opening && !closing) return;
  if (opening) before.data = before.data.slice(0, -opening.length);
  if (closing) after.data = after.data.slice(closing.length);
  const unbroken = document.createElement("span");
  unbroken.style.whiteSpace = "nowrap";
  formula.replaceWith(unbroken);
  unbroken.append(opening, formula, closing);
}

// Put the heading of its column into each cell, for when the table is too wide for the page.
function labelCells(table) {
  const headings = table.tHead?.rows[0].cells ?? [];
  for (const cell of table.querySelectorAll("tbody :is(th, td)")) {
    const [label, value] = [document.createElement("div"), document.createElement("div")];
    label.className = "toda-label";
    label.append(...(headings[cell.cellIndex]?.cloneNode(true).childNodes ?? []));
    value.append(...cell.childNodes);
    cell.append(label, value);
  }
}

// A table that is too wide becomes a list of its rows. A formula shrinks, on a screen by a little
// at most, and if that is not enough it scrolls and says so. All is measured before any is changed.
function fitToPage() {
  const tables = [...document.querySelectorAll("article table")];
  const formulas = [...document.querySelectorAll("article .math:has(mjx-math)")];
  for (const table of tables) table.classList.remove("toda-stacked");
  for (const formula of formulas) {
    formula.classList.remove("toda-scrolls");
    formula.style.removeProperty("--scale");
  }
  const wide = tables.filter(({ parentElement: box }) => box.scrollWidth > box.clientWidth);
  for (const table of wide) table.classList.add("toda-stacked");

  const smallest = html.classList.contains("toda-printing") ? 0 : 0.85;
  const shares = formulas.map((formula) => {
    const [room, width] = [formula, formula.querySelector("mjx-math")].map(
      (box) => box.getBoundingClientRect().width,
    );
    return width > room + 0.5 ? (room - 2) / width : 1;
  });
  formulas.forEach((formula, index) => {
    if (shares[index] < 1) formula.style.setProperty("--scale", Math.max(shares[index], smallest));
    if (shares[index] < smallest) formula.classList.add("toda-scrolls");
  });
}

// Paper is white, has a width of its own, and cannot unfold a solution.
function prepareToPrint() {
  const { theme } = html.dataset;
  const closed = document.querySelectorAll("details:is(.toda-solution, .toda-checks):not([open])");
  const use = (printing) => {
    html.dataset.theme = printing ? "light" : theme;
    html.classList.toggle("toda-printing", printing);
    for (const dropdown of closed) dropdown.open = printing;
    fitToPage();
  };
  document.querySelector("dialog.toda-enlarged")?.close();
  use(true);
  addEventListener("afterprint", () => use(false), { once: true });
}

// A pattern for the words that begin with one of these `stems`. One or two letters must stand alone.
function finder(stems) {
  const words = stems.map((stem) => (stem.length < 3 ? `${stem}(?![\\p{L}\\p{N}])` : stem));
  return new RegExp(`(?<![\\p{L}\\p{N}])(?:${words.join("|")})`, "giu");
}

// Highlight the words in `element` that begin with the `pattern`.
function mark(element, pattern) {
  const words = new RegExp(`(${pattern.source}\\p{L}*)`, "iu");
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
  const texts = [];
  while (walker.nextNode()) texts.push(walker.currentNode);
  for (const text of texts) {
    const parts = text.data.split(words); // other text and a word, in turn
    if (parts.length === 1 || text.parentNode.closest(".math, script, style, button, summary")) continue;
    const marked = (textContent) => Object.assign(document.createElement("mark"), { textContent });
    text.replaceWith(...parts.map((part, index) => (index % 2 ? marked(part) : part)));
  }
}

// Go to where the address points, now that the formulas have moved it. If the search has sent the
// reader, that is the first of its words in the section, and a folded one only if there is no other.
function arrive(article) {
  const place = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  const stems = new URLSearchParams(location.search).get("find")?.match(/[\p{L}\p{N}_]+/gu);
  if (stems) mark(article, finder(stems));
  if (!place || performance.getEntriesByType("navigation")[0]?.type !== "navigate") return;
  const marks = [...place.querySelectorAll("mark")].filter((each) => each.closest("section") === place);
  const word = marks.find((each) => each.checkVisibility()) ?? marks[0];
  for (let box = word ?? place; box; box = box.parentElement) {
    if (box.matches("details")) box.open = true;
  }
  (word ?? place).scrollIntoView({ block: word ? "center" : "start", behavior: "instant" });
}

// Send the reader on from the former anchors of this page. See book/_ext/links.py.
window.forward = (moves) => {
  const follow = () => moves[location.hash] && location.replace(moves[location.hash]);
  addEventListener("hashchange", follow);
  follow();
};

document.addEventListener("DOMContentLoaded", async () => {
  const article = document.querySelector("article.bd-article");
  if (!article) return;
  document.querySelectorAll(".toda-figure, .toda-slider").forEach(offerEnlargement);
  article.querySelectorAll("span.math").forEach(holdPunctuation);
  await window.MathJax?.startup?.promise; // headings are copied with their formulas typeset
  article.querySelectorAll("table").forEach(labelCells);
  fitToPage();
  arrive(article);
  // In the next frame, since an observer must not resize what it observes.
  new ResizeObserver(() => requestAnimationFrame(fitToPage)).observe(article);
  addEventListener("beforeprint", prepareToPrint);
});
