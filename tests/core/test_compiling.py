import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprice.core import compiling

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize(("dtype", "rows"), [(np.float32, 32_769), (np.float64, 16_385)])
def test_the_last_row_of_a_batched_sum_is_right(dtype, rows):
    # A plain jax.jit fails at these shapes in jaxlib 0.10.2: github.com/jax-ml/jax/issues/39103
    random = np.random.default_rng(0)
    matrix, batch = (random.uniform(1, 2, (size, 3)).astype(dtype) for size in (3, rows))
    with jax.enable_x64(dtype is np.float64):
        found = compiling.jit(jax.vmap(lambda row: jnp.square(matrix @ row).sum()))(batch)
    np.testing.assert_allclose(found, np.square(batch @ matrix.T).sum(1), rtol=1e-5)


def test_an_option_that_jaxlib_does_not_know_is_left_out(monkeypatch):
    known = compiling._cpu_options()
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", known | {"xla_cpu_no_such_option": 1})
    assert compiling._cpu_options.__wrapped__() == known


def test_a_stored_array_parts_two_loops_and_changes_no_number():
    numbers = np.arange(1024, dtype=np.float32)
    parted = compiling.jit(lambda x: compiling.stored(2 * x + 1) * x + 3, "cpu")
    assert parted.lower(numbers).compile().as_text().count(" fusion(") == 2
    np.testing.assert_array_equal(parted(numbers), (2 * numbers + 1) * numbers + 3)
