import numpy as np
from hypothesis import given, strategies

from parrecov.runtime.kernel import kernel
from parrecov.runtime.lanes import larger, layers, smaller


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
