"""Traffic under weak scaling, and a job that spans two hosts."""

import json
import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import ROOT

from parrecov.runtime.startup import MPI

pytestmark = pytest.mark.slow


def test_traffic_stays_flat_under_weak_scaling(launch):
    """From nine ranks on, a rank in a box has all eight neighbours."""
    jobs = (
        launch(ROOT / "benchmarks/traffic.py", "--as-rank", ranks=ranks, MPIR_CVAR_ENABLE_HEAVY_YIELD="1")
        for ranks in (9, 32)
    )
    few, many = (json.loads(job.succeed(900).output.splitlines()[-1]) for job in jobs)
    for case in "slice", "3D":
        for name in "messages", "bytes", "reductions":
            assert 0 < many[case][name] < 1.1 * few[case][name]
        assert many[case]["owned"] < 1.15


@pytest.mark.parametrize("flags", ["--dx 400 --tmax 100", "--dx 1000 --ny 20 --tmax 100"])
def test_a_job_on_two_hosts_is_bitwise_that_on_one(flags, launch, tmp_path):
    probe = ["unshare", "--user", "--map-root-user", "--net", "true"]
    if MPI.get_vendor()[0] != "Open MPI" or not shutil.which("ip") or subprocess.run(probe, timeout=10).returncode:
        pytest.skip("needs Open MPI, iproute2 and user namespaces")
    arguments = [ROOT / "drivers/bubble.py", *flags.split(), "--no-plot", "--output"]
    launch(*arguments, "one", ranks=4).succeed()
    command = [ROOT / "scripts/two_hosts.sh", sys.executable, *arguments, tmp_path / "two"]
    job = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True, timeout=300)
    assert job.returncode == 0, job.stdout + job.stderr
    assert int(job.stdout.split()[-2]) > 1e6  # bytes between the hosts
    one, two = (h5py.File(max((tmp_path / name).glob("snapshots/*"))) for name in ("one", "two"))
    with one, two:
        assert np.abs(one["w"]).max() > 1
        np.testing.assert_array_equal(one["w"], two["w"])
