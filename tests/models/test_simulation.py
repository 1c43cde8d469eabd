import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffepi as de


def total_cases(beta):
    return de.simulate(de.SIR(de.Constant(beta)), 20).cases.sum()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradients_match_finite_differences(mode, assert_gradient):
    def score(x):
        names = ["beta_before", "beta_ratio", "ramp_length", "undetected", "onset_rate", "initial_infectious"]
        model = de.SEIQR().set(**dict(zip(names, x[:-2], strict=True)))
        run = de.simulate(model, 50, population=x[-2], lockdown=x[-1])
        return jnp.log(run.cases[1:]).mean() + de.reproduction_numbers(model)["r_after"]

    assert_gradient(score, mode, [0.8, 0.25, 14, 0.31, 0.2, 200, 1e5, 20])


def test_a_batch_of_gradients_under_jit_matches_finite_differences():
    betas = [0.5, 0.3]
    slopes = [(total_cases(beta + 1e-6) - total_cases(beta - 1e-6)) / 2e-6 for beta in betas]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total_cases)))(jnp.array(betas)), slopes, rtol=1e-4)


@pytest.mark.slow
def test_transformations_work_in_the_programs_own_float32():
    expected, slope = total_cases(0.5), (total_cases(0.5 + 1e-6) - total_cases(0.5 - 1e-6)) / 2e-6
    batch = jax.jit(jax.vmap(total_cases))(jnp.array([0.5, 0.3]))
    assert batch.dtype == jnp.float32
    np.testing.assert_allclose(batch, [expected, total_cases(0.3)], rtol=1e-4)
    np.testing.assert_allclose(jax.jvp(total_cases, (0.5,), (1.0,)), (expected, slope), rtol=1e-4)
    np.testing.assert_allclose(jax.grad(total_cases)(0.5), slope, rtol=1e-4)


def test_a_plain_call_inside_jit_is_a_constant():
    assert jax.jit(lambda share: share * total_cases(0.5))(0.1) == pytest.approx(0.1 * total_cases(0.5), rel=1e-6)


def test_a_plain_call_gives_float64_numpy_arrays():
    run = de.simulate(de.SIR(de.Constant(0.5)), np.int64(20))
    assert isinstance(run["I"], np.ndarray) and run["I"].dtype == np.float64 and run.cases.shape == (21,)
    with pytest.raises(de.InputError, match="Did you mean 'I'"):
        run["i"]


@pytest.mark.slow
def test_the_importing_programs_jax_settings_are_left_alone():
    program = """
import jax
before = dict(jax.config.values)
import diffepi as de
de.simulate(de.SIR(de.Constant(0.5)), 20), de.fit
assert jax.config.values == before and jax.numpy.ones(1).dtype == "float32"
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({}, {"days": -1}, "days cannot be -1"),
        ({}, {"days": 2.5}, "days cannot be 2.5"),
        ({}, {"population": 0}, "'population' cannot be 0"),
        ({}, {"population": [1e6, 2e6]}, "'population' cannot be"),
        ({}, {"population": 100}, "200 infected people in a population of 100"),
        ({}, {"lockdown": "2020-03-01"}, "'lockdown' cannot be '2020-03-01'"),
        ({}, {"covariates": {"mobility": [1, np.nan]}}, "'mobility' has a missing"),
        ({"transmission": de.MobilityPower("transit")}, {}, "needs the covariate 'transit'"),
        ({"recovery_rate": 0.0}, {}, "'recovery_rate' cannot be 0. Give a positive number"),
        ({"beta": [0.1, 0.2]}, {}, "'beta' cannot have the shape"),
        ({"recovery_rate": 23.0}, {"solver": "Euler"}, "raise `steps_per_day`"),
        ({"recovery_rate": 1e6}, {"solver": "Euler"}, "raise `steps_per_day`"),
    ],
)
def test_bad_input_is_refused(values, options, message):
    with pytest.raises(de.InputError, match=message):
        de.simulate(de.SIR(de.Constant(0.5)).set(**values), **{"days": 20} | options)


def test_an_infinite_r0_is_refused():
    with pytest.raises(de.InputError, match="R0 is not finite"):
        de.reproduction_numbers(de.SEIQR(detection_rate=0.0, removal_rate=0.0))
