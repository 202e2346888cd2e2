PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint firmware

demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/lcxctl run --frames 5 --log out/demo.jsonl
	$(BIN)/lcxctl report out/demo.jsonl

test: $(VENV)/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 4 --dist worksteal

lint: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[lint]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

firmware:
	$(MAKE) -C firmware_protocol/firmware BUILD="$(CURDIR)/build"

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
