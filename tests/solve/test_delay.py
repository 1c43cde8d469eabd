import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import diffepi as de
from diffepi.solve.history import Lag


@functools.partial(jax.jit, static_argnames="steps")
def decay(delay, rate=0.0, strength=1.0, steps=8):
    """y' = -strength · y(t - delay), from y = exp(rate · t)."""
    return de.solve_delay_equation(
        lambda t, y, history: -strength * history(t - delay),
        lambda t: jnp.exp(rate * t),
        6,
        memory=2,
        steps_per_day=steps,
    )


def closed_form(delay):
    def at(t):
        return sum((-1) ** k * (t - (k - 1) * delay) ** k / math.factorial(k) for k in range(int(t / delay) + 2))

    return np.array([at(t) for t in range(7)])


def smooth_error(delay, steps=8):
    """A history on the equation's own mode leaves no kink at t = 0."""
    rate = scipy.optimize.brentq(lambda rate: rate - 0.7 * np.exp(-rate * delay), 0, 1, xtol=1e-15)
    return np.abs(decay(delay, rate, -0.7, steps=steps) / np.exp(rate * np.arange(7)) - 1).max()


@pytest.mark.parametrize(("delay", "tolerance"), [(1.0, 1e-6), (2.0, 1e-6), (1.3, 1e-3)])
def test_matches_the_closed_form(delay, tolerance):
    np.testing.assert_allclose(decay(delay, 0.0, 1.0, steps=8), closed_form(delay), atol=tolerance)


def test_a_smooth_problem_converges_at_fourth_order():
    errors = [smooth_error(1.0, steps) for steps in (2, 4, 8)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.1)


def test_any_delay_is_accurate_even_within_one_step():
    for delay in (1e-6, 0.01, 0.0625, 0.1, 0.125, *np.random.default_rng(0).uniform(0, 2, 30)):
        assert smooth_error(float(delay)) < (1e-4 if delay < 0.125 else 1e-6), delay


def test_no_delay_is_the_ordinary_runge_kutta_method():
    factor = sum((-1 / 8) ** k / math.factorial(k) for k in range(5))
    np.testing.assert_allclose(decay(0.0, 0.0, 1.0, steps=8), factor ** (8 * np.arange(7)), rtol=1e-12)


def test_a_delay_as_long_as_the_memory_survives_rounding():
    np.testing.assert_allclose(decay(2.0, 0.0, 1.0, steps=10), closed_form(2.0), atol=1e-6)


def test_the_state_may_be_a_tree_of_arrays():
    def field(t, y, history):
        quarter_turn_ago = history(t - np.pi / 2)
        return {"pair": -quarter_turn_ago["pair"], "rest": (y["pair"][1],)}

    def exact(t):
        return {"pair": jnp.stack([jnp.sin(t), jnp.cos(t)], axis=-1), "rest": (jnp.sin(t),)}

    path = jax.jit(lambda: de.solve_delay_equation(field, exact, 8, memory=2))()
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-5), path, exact(np.arange(9.0)))


def test_a_gamma_kernel_matches_its_laplace_transform():
    rate, shape, scale = 0.2, 3.0, 1.5

    def field(t, y, history):
        return rate * (1 + rate * scale) ** shape * history.average("age")

    kernels = {"age": de.Gamma(shape, scale)}
    path = jax.jit(lambda: de.solve_delay_equation(field, lambda t: jnp.exp(rate * t), 20, memory=32, kernels=kernels))
    np.testing.assert_allclose(path(), np.exp(rate * np.arange(21)), rtol=3e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_the_gradient_in_the_delay_matches_finite_differences(mode):
    def last(delay):
        return decay(delay, 0.0, 1.0, steps=8)[-1]

    gradient = jax.jit(mode(last))
    for delay in (1.0, 1.37, 0.05):
        np.testing.assert_allclose(gradient(delay), (last(delay + 1e-7) - last(delay - 1e-7)) / 2e-7, rtol=1e-5)


def test_a_batch_of_delays_gives_what_each_does():
    delays = np.array([0.0, 0.6, 1.0])
    expected = [decay(float(delay), 0.0, 1.0, steps=8) for delay in delays]
    np.testing.assert_allclose(jax.vmap(decay)(delays), expected, atol=1e-12)


@pytest.mark.parametrize("delay", [-0.5, 2.5])
def test_a_delay_out_of_reach_is_refused_under_jit(delay):
    with pytest.raises(Exception, match="negative or longer than `memory`"):
        decay(delay, 0.0, 1.0, steps=8).block_until_ready()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        pytest.param({"kernels": {"age": de.Weibull(2.0, 3.0)}}, "longer than `memory`", marks=pytest.mark.slow),
        ({"kernels": {"age": -1.0}}, "'age_delay' cannot be -1"),
        ({"kernels": {"age": de.Weibull(-2.0, 1.0)}}, "'age_shape' cannot be -2"),
        pytest.param({"kernels": {"ages": 1.0}}, "Did you mean 'ages'", marks=pytest.mark.slow),
        ({"steps_per_day": 0.5}, "steps_per_day cannot be 0.5"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(de.InputError, match=message):
        de.solve_delay_equation(lambda t, y, history: history.average("age"), lambda t: 1.0, 2, memory=4, **options)


def test_the_later_of_two_lags_is_their_maximum():
    random = np.random.default_rng(1)
    later = eqx.filter_jit(Lag.later)
    for _ in range(20):
        ages, weights = random.integers(0, 6, (2, 5)).astype(float), random.dirichlet(np.ones(5), 2)  # with ties
        lag = later(*(Lag(jnp.asarray(a), jnp.asarray(w)) for a, w in zip(ages, weights, strict=True)))
        expected = weights[0] @ np.exp(np.maximum.outer(*ages)) @ weights[1]
        assert np.asarray(lag.weights) @ np.exp(np.asarray(lag.ages)) == pytest.approx(expected)
