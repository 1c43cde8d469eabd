import jax
import numpy as np
import pytest


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def assert_gradient(float64):
    """Compares a derivative of a number with central finite differences, at each of some points."""

    def check(function, mode, *points):
        gradient = jax.jit(mode(function))
        for point in map(np.array, points):
            nudges = 1e-6 * np.diag(np.abs(point))
            expected = [(function(point + nudge) - function(point - nudge)) / (2 * nudge.sum()) for nudge in nudges]
            assert np.all(np.array(expected) != 0)
            np.testing.assert_allclose(gradient(point), expected, rtol=1e-5)

    return check


@pytest.fixture
def assert_paths():
    """Compares a run's compartments with columns, to a share of each one's peak."""

    def check(run, expected, tolerance):
        for name, found, column in zip(run.names, run.compartments, np.moveaxis(expected, 1, 0), strict=True):
            np.testing.assert_allclose(found, column, rtol=0, atol=tolerance * np.abs(column).max(), err_msg=name)

    return check
