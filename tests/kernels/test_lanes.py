import runpy

import numpy as np
from hypothesis import given, strategies

from parrecov.kernels.arrays import least_if_finite
from parrecov.kernels.elementary import exp, log
from parrecov.kernels.kernel import kernel, part
from parrecov.kernels.lanes import larger, smaller
from parrecov.kernels.products import Panels
from parrecov.kernels.spans import layers


@kernel
def clipped_difference(q: np.ndarray, out: np.ndarray):
    for k in layers(out.shape[-1]):
        out[0, k] = smaller(larger((q[0, k + 1] - q[0, k - 1]) / 2, -0.25), -q[0, k] * 4)


@given(strategies.integers(1, 40))
def test_lanes_beyond_a_column_read_zero_and_are_not_written(count):
    around, result = np.random.default_rng(count).normal(size=(3, count)), np.full((3, count), 7.0)
    clipped_difference(around[1:2], result[1:2])
    padded = np.pad(around[1], 1)
    assert (result[1] == np.minimum(np.maximum((padded[2:] - padded[:-2]) / 2, -0.25), -4 * around[1])).all()
    assert (result[[0, 2]] == 7).all()


@kernel
def elementary(x: np.ndarray, out: np.ndarray):
    for k in layers(len(x)):
        out[0, k], out[1, k], out[2, k] = log(x[k]), exp(x[k]), x[k] ** 0.4


@given(strategies.integers(0, 1000))
def test_log_exp_and_powers_are_numpys(seed):
    rng, out = np.random.default_rng(seed), np.empty((3, 3000))
    x = np.concatenate([10 ** rng.uniform(-200, 2.5, 1000), rng.uniform(0.5, 2, 1000), -rng.uniform(0, 600, 1000)])
    elementary(x, out)
    np.testing.assert_allclose(out[0, :2000], np.log(x[:2000]), rtol=7e-16)
    np.testing.assert_allclose(out[1], np.exp(x), rtol=7e-16)
    np.testing.assert_allclose(out[2, 1000:2000], x[1000:2000] ** 0.4, rtol=7e-16)
    assert np.isnan(out[[0, 2], 2000:]).all()


def test_a_power_of_a_number_that_is_not_finite_is_not_finite():
    out = np.empty((3, 2))
    elementary(np.array([np.nan, np.inf]), out)
    assert not np.isfinite(out[[0, 2]]).any()


@given(strategies.integers(1, 110), strategies.integers(1, 40))
def test_the_dense_product_is_numpys(rows, size):
    rng, out = np.random.default_rng(size), np.empty((rows, size))
    q, matrix = rng.normal(size=(rows, size)), rng.normal(size=(size, size))
    Panels(matrix).multiply(q, out)
    np.testing.assert_allclose(out, q @ matrix, atol=1e-13)


def test_a_change_to_a_part_or_a_constant_compiles_its_kernels_anew(tmp_path):
    names = set()
    for index, (formula, constant) in enumerate([("x", 1.0), ("x", 1.0), ("-x", 1.0), ("x", 2.0)]):
        (tmp_path / f"parts{index}.py").write_text(f"def f(x):\n    return {formula}\n")
        (tmp_path / "user.py").write_text("def g(x):\n    return C * f(x)\n")
        scope = {"f": part(runpy.run_path(tmp_path / f"parts{index}.py")["f"]), "C": constant}
        exec(compile((tmp_path / "user.py").read_text(), tmp_path / "user.py", "exec"), scope)
        names.add(kernel(scope["g"]).function.__qualname__)
    assert len(names) == 3


@kernel
def doubled_above(q: np.ndarray, like: np.ndarray, out: np.ndarray):
    for k in layers(len(out), like):
        out[k] = (2 * q[k + 1] + 1) - 1


@given(strategies.integers(1, 40))
def test_lanes_work_in_the_precision_that_is_asked_for_and_convert_the_rest(count):
    q = np.random.default_rng(count).normal(size=count)
    for precision in np.float32, np.float64:
        doubled_above(q, np.zeros(1, precision), (out := np.full(count + 1, 7.0))[:count])
        assert out.tolist() == [*((2 * q[1:].astype(precision) + 1) - 1), 0, 7]


@given(strategies.integers(1, 300), strategies.sampled_from([np.nan, np.inf, -np.inf]), strategies.data())
def test_the_least_value_shows_any_that_is_not_finite(count, fault, data):
    x = np.random.default_rng(count).normal(size=count)
    assert least_if_finite(x) == x.min()
    x[data.draw(strategies.integers(0, count - 1))] = fault
    assert np.isnan(least_if_finite(x))


def test_one_rank_compiles_a_kernel_for_all(launch, tmp_path):
    (tmp_path / "count.py").write_text(
        """
import numpy as np
from parrecov.kernels.arrays import add_multiple
from parrecov.runtime.startup import MPI

MPI.COMM_WORLD.Barrier()
add_multiple(np.ones(3), 2.0, np.ones(3), out := np.zeros(3))
compiled = MPI.COMM_WORLD.allreduce(len(add_multiple._compiler.stats.cache_misses))
print(f"compiled by {compiled} gives {out[0]}")
"""
    )
    job = launch(tmp_path / "count.py", ranks=3, NUMBA_CACHE_DIR=str(tmp_path / "cache")).succeed()
    assert job.output.count("compiled by 1 gives 3.0") == 3
