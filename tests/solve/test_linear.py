import jax
import numpy as np
import pytest

from diffepi.solve.linear import solve_linear


@pytest.mark.parametrize("columns", [(), (2,)])
def test_batches_of_positive_definite_systems_match_numpy(columns):
    random = np.random.default_rng(0)
    roots = random.normal(size=(20, 5, 7))
    matrices, right = roots @ roots.transpose(0, 2, 1), random.normal(size=(20, 5, *columns))
    expected = [np.linalg.solve(*system) for system in zip(matrices, right, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(solve_linear))(matrices, right), expected, rtol=1e-9)


def test_an_empty_system_has_an_empty_solution():
    assert solve_linear(jax.numpy.zeros((0, 0)), jax.numpy.zeros(0)).shape == (0,)
