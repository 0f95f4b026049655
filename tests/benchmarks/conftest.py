import sys

from helpers import ROOT

# The benchmarks are scripts, which import one another by their bare names.
sys.path.append(str(ROOT / "benchmarks"))
