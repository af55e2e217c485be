# Every target sets up what it needs in $(VENV). For another Python, and so another JAX:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint notebooks docs bench gpu-check gpu-report release wheel-check clean
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	$(BIN)/python examples/bootstrap.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# `make notebooks SAVE=1` stores the outputs.
notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --timeout=120 $(if $(SAVE),--inplace) notebooks/*.ipynb

# The manual as a site. Any warning fails the build, and so does a link to a missing page or section.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/docs/index.html"

# Measures, and rewrites the manual's tables, the chart and the README's figures.
# `make bench ONLY="batches large"` runs a part.
bench: $(VENV)/.has-bench
	$(BIN)/python -m bench $(ONLY)
	$(BIN)/python -m bench.chart
	$(BIN)/python -m bench.headlines

# Checks and times JAX's default device. It installs nothing, and uses $(PYTHON) as it is.
# `make gpu-check SIZE=1024` is small enough for a CPU.
gpu-check:
	$(PYTHON) -m bench.gpu_check $(SIZE)

# Compiles for an H100 without one. The CUDA plugin is large, so it has an environment to itself.
gpu-report:
	$(MAKE) .venv-cuda/.has-gpu-report VENV=.venv-cuda
	.venv-cuda/bin/python -m bench.gpu_report

# `make release NAME=0.2.0` records the interface, the manual and pickles for the tests to hold.
release: $(VENV)/.has-test
	$(BIN)/python -m tests.releases.freeze $(NAME)

# Install the last commit as a user would, by its git URL, and use it away from the checkout.
wheel-check:
	dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && $(PYTHON) -m venv "$$dir" && cd "$$dir" \
	  && bin/pip wheel --quiet --no-deps "git+file://$(CURDIR)" && bin/pip install --quiet *.whl \
	  && bin/python -c "import jaxqn; assert jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0).success"

clean:
	rm -rf .venv* .*_cache build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
