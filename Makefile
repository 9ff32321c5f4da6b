PYTHON ?= python3

BIN := .venv/bin
# Each target installs just the dependency group that it needs.
HTML := .venv/installed-html
LAB := .venv/installed-lab
DEV := .venv/installed-dev
# Without -W a failing cell does not fail the build. -n also reports broken references.
BUILD := $(BIN)/jupyter-book build . -W -n --keep-going
IN_PAIRS = $(MAKE) -j2 $(if $(filter output-sync,$(.FEATURES)),--output-sync)

# Nothing is compiled to bytecode as it is installed, so each import would do that again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: book chapter test kernels lint unit oldest quick-book browser browser-after-book live lab bench pins clean

# From scratch, so that no warning of an earlier build is forgotten.
book: $(HTML)
	@rm -rf _build/html _build/.doctrees _build/jupyter_execute
	$(BUILD)

chapter: $(HTML)
	$(if $(NAME),,$(error say which, as in: make chapter NAME=hard_rods))
	TODA_CHAPTER="$(NAME)" $(BUILD)

test: $(DEV)
	+$(IN_PAIRS) lint kernels
	+$(IN_PAIRS) unit browser-after-book
	$(MAKE) live

# Compiled once, or each of the processes that start together would do it for itself.
kernels: $(DEV)
	$(BIN)/python tests/compile_library.py

browser-after-book: quick-book
	$(MAKE) browser

lint: $(DEV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/oxlint --deny-warnings book toda_lib
	$(BIN)/mypy

unit: $(DEV)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal --ignore tests/browser --ignore tests/live

# The library's tests again, with the oldest release of each package that pyproject.toml admits.
oldest: $(DEV)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python _build/oldest
	$(BIN)/uv pip install --quiet --python _build/oldest --resolution lowest-direct \
		--editable ".[dask]" --group test
	OPENBLAS_NUM_THREADS=1 _build/oldest/bin/python -m pytest -n 2 --dist worksteal \
		--ignore tests/browser --ignore tests/book --ignore tests/live \
		--ignore tests/test_install.py --ignore tests/test_examples.py

# The tests have their own copy of the book, and start with an empty cache.
quick-book browser live: export TODA_PROFILE := quick
quick-book browser live: export TODA_CACHE := $(CURDIR)/_build/quick/cache

quick-book: $(DEV)
	rm -rf _build/quick
	$(BUILD) --path-output _build/quick

browser: $(DEV)
	$(BIN)/pytest -n 2 --dist worksteal tests/browser

# The chapters on the paper as JupyterLab runs them, in two far states. NAME= chooses among them.
live: $(DEV)
	$(BIN)/pytest -n 2 --dist worksteal tests/live -k "$(NAME)"

# It serves the whole checkout, since the chapters link to the library's source.
lab: $(LAB)
	$(BIN)/jupyter-lab --allow-root --ServerApp.root_dir=. \
		--LabApp.default_url=/lab/tree/book/index.ipynb

bench: $(DEV)
	$(BIN)/python -m benchmarks

# Pins that still hold are kept. `make pins UPGRADE=--upgrade` takes the newest releases.
pins: $(DEV)
	$(BIN)/uv pip compile --quiet $(UPGRADE) pyproject.toml --group dev --universal \
		--python-version 3.11 --fork-strategy fewest --no-annotate \
		--custom-compile-command "make pins" --output-file requirements.txt
	echo "-e ." >> requirements.txt

clean:
	rm -rf _build book/.toda_cache

# install.py leaves such a file for each group that it has installed.
.venv/installed-%: requirements.txt pyproject.toml
	@$(PYTHON) install.py $*
