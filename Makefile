PYTHON ?= python3
BIN := .venv/bin
# Without cached bytecode, each process that a test starts would compile the source again.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-slow lint format docs benchmarks

install: .venv/.installed

.venv/.installed .venv/.dev: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fedsparse needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.$(EXTRAS)'
	@touch .venv/.installed $@

.venv/.dev: EXTRAS = [dev]

demo: install
	$(BIN)/fedsparse demo

test: .venv/.dev
	$(PYTEST) -m 'not slow'

test-slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

docs: install
	$(BIN)/python -m fedsparse.protocol.reference > docs/messages.md
	$(BIN)/python -m fedsparse.cli.reference > docs/reference.md

# Takes about six hours. For one of them: make benchmarks BENCHMARKS=link
BENCHMARKS ?= link site_step rounds estimator nonzeros speed speed_private private private_wide useful within reference calibration table1 picture tune scale large slow_link leakage false_alarms kills peer_papers paper_tables
benchmarks: install
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py; done
