# RANKS: how many MPI ranks the runs use. FLAGS: more flags for the driver, such as FLAGS="--dx 200".
RANKS ?= 2
FLAGS ?=
IN_VENV = . .venv/bin/activate &&

.PHONY: bubble setup test test-slow lint

bubble: setup
	$(IN_VENV) mpiexec -n $(RANKS) python drivers/bubble.py $(FLAGS)

setup:
	@bash scripts/setup.sh

test: setup
	$(IN_VENV) python -m pytest -q --with-mpi
	$(IN_VENV) mpiexec -n 2 python -m pytest -q --only-mpi
	$(IN_VENV) mpiexec -n 3 python -m pytest -q --only-mpi

test-slow: setup
	$(IN_VENV) python -m pytest -q -m slow --timeout 3600

lint: setup
	$(IN_VENV) ruff check . && ruff format --check . && mypy
