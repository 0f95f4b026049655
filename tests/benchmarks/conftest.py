import sys
from pathlib import Path

# The benchmarks are scripts, which import one another by their bare names. This file must not start MPI, as helpers.py
# does: pytest's workers would inherit that, and could then start no jobs.
sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
