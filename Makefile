PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --disable-pip-version-check

.PHONY: run quick test lint docs env

run: .venv/.installed
	$(BIN)/mfsolve problem=systemic net=deepset N=1000

quick: .venv/.ready
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test: .venv/.ready
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.ready
	$(BIN)/mkdocs build

env: .venv/.ready

# A PyTorch that is already in .venv stays, whatever its build.
.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@$(BIN)/pip show --quiet torch 2>/dev/null || { \
		echo "Fetching PyTorch, which with CUDA takes several GB. For another build, stop now,"; \
		echo "install it with $(BIN)/pip, and run make again."; \
		$(PIP) -c constraints.txt torch; }
	$(PIP) --quiet -e .
	touch $@

.venv/.ready: .venv/.installed
	$(PIP) --quiet -e ".[dev]"
	touch $@
