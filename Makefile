# RANKS: how many MPI ranks the runs use. FLAGS: more flags for the driver, such as FLAGS="--dx 200".
RANKS ?= 2
FLAGS ?=
IN_VENV = . .venv/bin/activate &&
# Open MPI 5 binds no rank to a core once it may start more ranks than cores, so it is allowed that only when it must.
CROWDED = PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
RUN = $(IN_VENV) { mpiexec -n $(RANKS) true >/dev/null 2>&1 || export $(CROWDED); } && mpiexec -n $(RANKS) python
NUMERICS = tests/spaces tests/transport/test_operators.py tests/transport/test_transport.py \
    tests/dynamics/test_euler.py tests/dynamics/test_solver.py
PAPER_FIELDS = --fields rho v theta r r_limited r_paper_limiter

.NOTPARALLEL:
.PHONY: bubble storm globe setup setup-test setup-lint test test-slow test-slurm slurm-start slurm-stop lint bench paper cases

bubble: setup
	$(RUN) drivers/bubble.py $(FLAGS)

storm: setup
	$(RUN) drivers/supercell.py --cfl 4 $(FLAGS)

globe: setup
	$(RUN) drivers/baroclinic_wave.py $(FLAGS)

setup:
	@bash scripts/setup.sh

setup-test setup-lint:
	@bash scripts/setup.sh $(@:setup-%=%)

# With fewer cores than ranks, MPICH must be told to yield while it waits.
test: setup-test
	$(IN_VENV) python -m pytest -q -n 2 --dist worksteal
	$(IN_VENV) $(CROWDED) mpiexec -n 2 python -m pytest -q --only-mpi $(NUMERICS:%=--ignore %)
	$(IN_VENV) $(CROWDED) MPIR_CVAR_ENABLE_HEAVY_YIELD=1 mpiexec -n 3 python -m pytest -q --only-mpi $(NUMERICS)

test-slow: setup-test
	$(IN_VENV) python -m pytest -q --only-mpi
	$(IN_VENV) python -m pytest -q --with-mpi -m "slow and not slurm" --timeout 3600

test-slurm: setup-test slurm-start
	$(IN_VENV) SLURM_CONF=$$(scripts/local_slurm.sh conf) python -m pytest -q -m slurm --timeout 1200; \
	code=$$?; scripts/local_slurm.sh stop; exit $$code

slurm-start slurm-stop:
	@scripts/local_slurm.sh $(@:slurm-%=%)

lint: setup-lint
	$(IN_VENV) ruff check . && ruff format --check . && mypy && lint-imports --no-cache

# Speed, memory and scaling, in out/bench/. FLAGS may have --only PART, --against COMMIT and --cm1 EXECUTABLE.
# A peer that does not install is left out.
bench: PEERS = $(if $(filter --only,$(FLAGS)),$(if $(filter peers,$(FLAGS)),PyMPDATA clawpack),PyMPDATA clawpack)
bench: DINOSAUR = $(if $(filter --only,$(FLAGS)),$(filter dinosaur,$(FLAGS)),dinosaur)
bench: setup
	$(IN_VENV) for peer in $(PEERS); do \
	    pip install --quiet --constraint .venv/constraints.txt $$peer 2>.venv/$$peer.log \
	        || echo "note: $$peer is left out. See .venv/$$peer.log"; \
	done
	$(IN_VENV) [ -z "$(DINOSAUR)" ] || { python -m venv --without-pip .venv/dinosaur \
	    && python -m pip --python .venv/dinosaur/bin/python install --quiet "dinosaur>=1.3"; } 2>.venv/dinosaur.log \
	    || echo "note: dinosaur is left out. See .venv/dinosaur.log"
	$(IN_VENV) python benchmarks/all.py $(FLAGS)

# Figures 2 to 10 and Table 2, in out/paper/ and docs/figures/.
paper: setup
	$(RUN) drivers/convergence.py rotation $(PAPER_FIELDS) --output out/paper/rotation --overwrite
	$(RUN) drivers/convergence.py deformation $(PAPER_FIELDS) --output out/paper/deformation --overwrite
	$(RUN) drivers/convergence.py boundary $(PAPER_FIELDS) rho_star v_star --output out/paper/boundary --overwrite
	$(RUN) drivers/convergence.py sphere --output out/paper/sphere --overwrite
	$(RUN) drivers/stability.py --output out/paper/stability --overwrite
	$(RUN) drivers/leveque.py --output out/paper/leveque --overwrite
	$(RUN) drivers/bubble.py --output out/paper/bubble --overwrite
	cp out/paper/stability/amplification.png out/paper/leveque/leveque.png docs/figures/
	cp out/paper/bubble/final.png docs/figures/bubble.png
	for case in rotation deformation boundary sphere; do \
	    for picture in fields errors; do cp out/paper/$$case/$$picture.png docs/figures/$$case-$$picture.png; done; \
	done

# The standard cases, in out/cases/ and docs/figures/.
cases: setup
	for case in density_current gravity_wave rotating_wave mountain_wave terrain_advection sphere_deformation hadley; do \
	    $(RUN) drivers/$$case.py --output out/cases/$$case --overwrite && cp out/cases/$$case/$$case.png docs/figures/ || exit; \
	done
	$(RUN) drivers/moist_bubble.py --output out/cases/moist_bubble --overwrite
	$(RUN) drivers/bubble.py --dx 250 --ny 80 --cfl 0.6 --output out/cases/bubble_3d --overwrite
	for case in moist_bubble bubble_3d; do cp out/cases/$$case/final.png docs/figures/$$case.png; done
	for case in bubble moist_bubble; do for wind in 0 20; do \
	    $(RUN) drivers/$$case.py --dx 200 --cfl 0.7 --wind $$wind --output out/cases/$$case-wind-$$wind --overwrite \
	        && cp out/cases/$$case-wind-$$wind/final.png docs/figures/$$case-wind-$$wind.png || exit; \
	done; done
