"""A Sphinx extension that runs the notebooks side by side, and again whenever the library changes.

MyST-NB would run them one at a time, and only when their own file has changed. So it is told to
run nothing, and is handed each notebook with its outputs. Sphinx's chatter gives way to a line
for each chapter that ends.
"""

import gc
import itertools
import json
import logging
import os
import threading
import time
from graphlib import TopologicalSorter
from multiprocessing.pool import AsyncResult, ThreadPool
from pathlib import Path
from typing import Any

import jupyter_kernels
import nbformat
from sphinx.environment import BuildEnvironment
from sphinx.errors import ConfigError
from sphinx.util.logging import getLogger

import toda_lib
from toda_lib import book
from toda_lib.book._cache import library_digest
from toda_lib.kernels._machine import cores

logger = getLogger(__name__)

SILENT_SECONDS = 20.0  # at most, between two lines
_MOST_KERNELS = 8  # for the memory's sake


class Build:
    """The notebooks of one build, run in the background, and what is printed meanwhile."""

    def __init__(self) -> None:
        self.runs: dict[Path, AsyncResult[jupyter_kernels.Run]] = {}
        self.closed = threading.Event()
        self._running: list[str] = []
        self._count = itertools.count(1)
        self._began = self._spoke = time.monotonic()
        threading.Thread(target=self._break_silence, daemon=True).start()

    def start(self, paths: list[Path], home: Path) -> None:
        """Begin to run the notebooks at these `paths`, in their order."""
        self.say(f"Running {len(paths)} chapter(s) at the {book.profile()} profile.")
        variables = jupyter_kernels.environment(home) | {"TODA_STATIC": "1"}
        # With a kernel to spare, no core idles while a chapter waits for another's shared run.
        # Unlike an executor's, the threads of this pool end on Ctrl+C.
        self._pool = ThreadPool(min(cores() + 1, _MOST_KERNELS))
        for path in paths:
            self.runs[path] = self._pool.apply_async(self._execute, (path, variables, len(paths)))
        self._pool.close()

    def say(self, text: str) -> None:
        self._spoke = time.monotonic()
        minutes, seconds = divmod(round(self._spoke - self._began), 60)
        print(f"{minutes:2}:{seconds:02}  {text}\n", end="", flush=True)

    def _execute(self, path: Path, variables: dict[str, str], total: int) -> jupyter_kernels.Run:
        for earlier in filter(None, (self.runs.get(path.with_stem(stem)) for stem in needs(path))):
            earlier.wait()
        limit = book.size(quick=600, standard=3600, paper=3600)  # seconds, for one cell
        run = jupyter_kernels.Run(nbformat.read(path, 4), path.parent, limit)
        self._running.append(path.stem)
        run.execute(variables)
        self._running.remove(path.stem)
        outcome = f"FAILED\n{run.failure}" if run.failure else f"{run.seconds:3.0f} s of CPU"
        self.say(f"{next(self._count):2}/{total}  {path.stem:<25}{outcome}")
        return run

    def _break_silence(self) -> None:
        while not self.closed.wait(SILENT_SECONDS / 20):
            if time.monotonic() - self._spoke >= SILENT_SECONDS:
                self.say(f"  ...  {', '.join(self._running) or 'Sphinx is at work'}")


def needs(path: Path) -> list[str]:
    """The chapters whose results the notebook at `path` shows, as its metadata name them."""
    return json.loads(path.read_bytes())["metadata"].get("needs", [])


def in_order(paths: list[Path], slowest: list[str]) -> list[Path]:
    """Put the `slowest` first, so that no core is left alone with one, and each after its needs."""
    named = {path.stem: path for path in paths}
    graph = {stem: needs(named[stem]) for stem in [*slowest, *named] if stem in named}
    return [named[stem] for stem in TopologicalSorter(graph).static_order() if stem in named]


def notebooks(env: BuildEnvironment) -> dict[str, Path]:
    paths = {name: Path(env.doc2path(name)) for name in sorted(env.found_docs)}
    return {name: path for name, path in paths.items() if path.suffix == ".ipynb"}


def chosen(env: BuildEnvironment) -> list[str]:
    """The notebooks that ``TODA_CHAPTER`` names, or all of them."""
    known = {path.stem: name for name, path in notebooks(env).items()}
    stems = [Path(each).stem for each in os.environ.get("TODA_CHAPTER", "").split()]
    if unknown := [stem for stem in stems if stem not in known]:
        raise ConfigError(f"there is no chapter {unknown[0]}: choose from {', '.join(known)}")
    return [known[stem] for stem in stems or known]


def outdated(app: Any, env: Any, added: set[str], changed: set[str], _: set[str]) -> list[str]:
    """The chosen notebooks whose outputs are not those of today's sources, library and profile."""
    env.toda_inputs = book.profile(), library_digest(Path(toda_lib.__file__).parent, "*")
    paths = notebooks(env)
    names = {path.stem: name for name, path in paths.items()}
    needed = {name: [names[stem] for stem in needs(path)] for name, path in paths.items()}
    ran_with, wanted = vars(env).setdefault("toda_ran_with", {}), chosen(env)
    stale = {name for name in wanted if ran_with.get(name) != env.toda_inputs}
    stale |= (added | changed) & set(wanted)
    # What was handed over lies in the cache, which may have been deleted since.
    stale |= {each for name in stale for each in needed[name] if each in wanted}
    return sorted(stale | {name for name in wanted if stale & set(needed[name])})


def start(app: Any, env: Any, docnames: list[str]) -> None:
    """Start the notebooks that are about to be read, and let Sphinx read the other pages first."""
    stems = {Path(name).name for name in docnames}
    for name, path in notebooks(env).items():
        if name in docnames or stems & set(needs(path)):
            env.toda_ran_with.pop(name, None)
    names = {notebooks(env)[name]: name for name in chosen(env) if name in docnames}
    paths = in_order(list(names), app.config.toda_slowest)
    app.toda_build.start(paths, Path(app.doctreedir, "kernels"))
    running = [names[path] for path in paths]
    docnames[:] = [name for name in docnames if name not in running] + running


def insert_outputs(app: Any, docname: str, source: list[str]) -> None:
    if pending := app.toda_build.runs.get(path := Path(app.env.doc2path(docname))):
        run = pending.get()
        source[0] = nbformat.writes(run.notebook)
        if run.failure:
            logger.warning(f"{path.name} failed: {run.failure.strip().splitlines()[-1]}")
        else:
            app.env.toda_ran_with[docname] = app.env.toda_inputs


def begin_writing(app: Any, env: BuildEnvironment) -> None:
    """Let Sphinx write on all cores, which the notebooks have now left."""
    app.toda_build.say("Writing the pages.")
    gc.disable()  # it would search all that has been read, again and again, and free little
    app.parallel = min(cores(), _MOST_KERNELS)


def setup(app: Any) -> dict[str, Any]:
    if not app.verbosity:
        for handler in logging.getLogger("sphinx").handlers:
            handler.addFilter(lambda record: record.levelno >= logging.WARNING)
    app.toda_build = Build()
    app.add_config_value("toda_slowest", [], "")
    app.connect("env-get-outdated", outdated)
    app.connect("env-before-read-docs", start)
    app.connect("source-read", insert_outputs, priority=100)
    app.connect("env-updated", begin_writing)
    app.connect("build-finished", lambda app, error: app.toda_build.closed.set(), priority=900)
    return {"parallel_read_safe": False}
