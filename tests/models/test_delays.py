import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from scipy.integrate import solve_ivp

import diffepi as de
from diffepi.models.region import Region

DAYS = 50


def delay_seir(
    beta=0.45, ratio=0.5, start=21.4, end=33.7, latent=3.6, quarantine=10.3, recovery=16.8, a=0.7, seed=20.0
):
    return de.DelaySEIR(de.Ramp(beta, ratio, start, end), latent, quarantine, recovery, a, seed, memory=32)


def by_age_of_infection(beta, latent, quarantine, recovery, a):
    """The model as an integral equation in incidence, by the trapezoid rule on a fine grid."""
    step, population = 0.01, 1e5
    ages = np.arange(0, 60, step)
    width = np.r_[step / 2, np.full(len(ages) - 1, step)]
    removed = a * quarantine(ages) + (1 - a) * recovery(ages)
    exposed, infectious = width * (1 - latent(ages)) * (1 - removed), width * latent(ages) * (1 - removed)
    unreported = width * a * (1 - quarantine(ages))
    rate = scipy.optimize.brentq(lambda rate: beta(0) * infectious @ np.exp(-rate * ages) - 1, -1, 1)
    recent = 20 * beta(0) * np.exp(-rate * ages)
    S, rows = population - 20 - exposed @ recent, []
    for index in range(round(DAYS / step) + 1):
        rows.append([S, exposed @ recent, infectious @ recent, unreported @ recent])
        recent = np.r_[0, recent[:-1]]
        force = beta((index + 1) * step) * (infectious @ recent) / population
        S = (S - step / 2 * recent[1]) / (1 + step / 2 * force)
        recent[0] = force * S
    S, E, I, awaiting = np.array(rows[:: round(1 / step)]).T
    Q = a * (S[0] - S) - (awaiting - awaiting[0])
    return np.c_[S, E, I, Q, population - S - E - I - Q]


def ramp(before):
    return lambda t: np.interp(t, [21.4, 33.7], [before, before / 2])


def at(delay):
    return lambda ages: np.heaviside(np.round(ages - delay, 6), 0.5)


@pytest.mark.parametrize("r0", [3.9, 1.0, 0.6])
def test_fixed_delays_match_the_integral_equation(r0, assert_paths):
    beta = r0 / (0.7 * 10.3 + 0.3 * 16.8 - 3.6)
    assert de.reproduction_numbers(delay_seir(beta))["r_before"] == pytest.approx(r0)
    expected = by_age_of_infection(ramp(beta), at(3.6), at(10.3), at(16.8), 0.7)
    assert_paths(de.simulate(delay_seir(beta), DAYS, population=1e5), expected, 1e-4)


@pytest.mark.parametrize("r0", [0.3, 1 - 1e-9, 1.0, 1.001, 6.0])
def test_the_history_joins_on_to_steady_growth_or_decline(r0):
    run = de.simulate(delay_seir(r0 / 8.65, ratio=1.0, seed=1e-6), DAYS, population=1e12)
    growth = np.diff(np.log(run["I"]))
    np.testing.assert_allclose(growth, growth[0], atol=1e-6)
    assert run["I"][0] == pytest.approx(1e-6) and np.sign(growth[0].round(6)) == np.sign(round(r0 - 1, 6))


def distributed(latent, quarantine, recovery):
    return delay_seir(latent=latent, quarantine=quarantine, recovery=recovery).set(memory=48)


@pytest.mark.slow
def test_distributed_delays_match_the_integral_equation(assert_paths):
    model = distributed(de.Weibull(1.8, 4.5), de.Gamma(8.0, 1.4), de.LogNormal(16.0, 0.2))
    twins = scipy.stats.weibull_min(1.8, scale=4.5), scipy.stats.gamma(8, scale=1.4), scipy.stats.lognorm(0.2, scale=16)
    shares = [twin.cdf for twin in twins]
    assert_paths(de.simulate(model, DAYS, population=1e5), by_age_of_infection(ramp(0.45), *shares, 0.7), 1e-3)


@pytest.mark.slow
def test_narrow_kernels_give_the_fixed_delays(assert_paths):
    narrow = distributed(de.Weibull(1e5, 3.6), de.Gamma(1e8, 10.3e-8), de.LogNormal(16.8, 1e-4))
    fixed = de.simulate(delay_seir(), DAYS, population=1e5)
    assert_paths(de.simulate(narrow, DAYS, population=1e5), np.stack(fixed.compartments, axis=1), 1e-4)


@pytest.mark.slow
def test_people_are_conserved_even_when_kernels_overlap():
    for onset, scale, median in np.random.default_rng(0).uniform([3, 0.5, 3], [9, 1.5, 16], (10, 3)):
        model = distributed(de.Weibull(1.8, onset), de.Gamma(8.0, scale), de.LogNormal(median, 0.2))
        run = de.simulate(model, DAYS, population=1e5)
        np.testing.assert_allclose(sum(run.compartments), 1e5, rtol=1e-12)
        assert np.min(run.compartments) > -1e-6


def score(model):
    run = de.simulate(model, DAYS, population=1e5)
    return jnp.log(run.cases[1:]).sum() + jnp.log(run["E"]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradients_in_delays_and_change_times_match_finite_differences(mode, assert_gradient):
    whole, fractional = [0.45, 0.5, 21, 33, 4, 10, 17, 0.7, 20], [0.45, 0.5, 21.4, 33.7, 3.6, 10.3, 16.8, 0.7, 20]
    assert_gradient(lambda x: score(delay_seir(*x)), mode, whole, fractional)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradients_in_kernel_parameters_match_finite_differences(mode, assert_gradient):
    def of_kernels(x):
        return score(distributed(de.Weibull(*x[:2]), de.Gamma(*x[2:4]), de.LogNormal(*x[4:])))

    assert_gradient(of_kernels, mode, [2, 4, 8, 1, 16, 0.2], [1.8, 4.5, 7.7, 1.4, 15.3, 0.23])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_gradients_in_daily_weights_match_finite_differences(mode, assert_gradient):
    assert_gradient(lambda x: score(delay_seir(latent=de.Daily(x))), mode, [0.1, 1, 2, 3, 1.5])


REFUSED = [
    ({"latent": -1.0}, "'latent_delay' .* at least 0"),
    ({"latent": 11.0}, "quarantine_delay is not after latent_delay"),
    ({"recovery": 2.0}, "recovery_delay is not after latent_delay"),
    ({"quarantine": 40.0}, "memory"),
]


@pytest.mark.parametrize(("values", "message"), [*REFUSED, ({"quarantine": de.Weibull(2, 20)}, "set memory=5")])
def test_impossible_delays_are_refused(values, message):
    with pytest.raises(de.InputError, match=message):
        de.simulate(delay_seir(**values), DAYS)


@jax.jit
def traced_cases(values):
    return de.simulate(delay_seir(**values), 3).cases


@pytest.mark.parametrize(("values", "message"), REFUSED)
def test_impossible_delays_are_refused_under_jit(values, message):
    with pytest.raises(Exception, match=message):
        traced_cases({"latent": 3.6, "quarantine": 10.3, "recovery": 16.8} | values).block_until_ready()


@pytest.mark.slow
def test_a_cut_off_kernel_is_refused_under_jit():
    with pytest.raises(de.InputError, match="set memory=5"):
        jax.jit(lambda beta: score(delay_seir(beta, quarantine=de.Weibull(2, 20))))(0.4)
    with pytest.raises(Exception, match="longer than `memory`"):
        traced_cases({"quarantine": de.Weibull(2.0, 20.0)}).block_until_ready()


def test_the_memory_covers_the_range_that_a_fit_may_explore():
    outline = Region(np.ones(1), np.zeros(1), np.ones(1), np.zeros(1), {})
    assert de.DelaySEIR(quarantine=de.Free(13.0, bounds=(5, 70))).prepared(outline).memory == 80


class LateReports(de.DelayModel):
    """SIR, with infections reported after an exponential delay."""

    report: de.Kernel = de.Gamma(1.0, 3.0)

    def past(self, region):
        return lambda t: {"S": region.population - 100.0, "I": 100.0}

    def change(self, y, history, now):
        infections = self.transmission(now) * y["S"] * y["I"] / now.population
        return {"S": -infections, "I": infections - 0.2 * history(now.t)["I"]}

    def observe(self, y, history, now):
        return {"S": y["S"], "I": y["I"], "reported": now.population - history.average("report")["S"]}

    def reproduction(self, now):
        return self.transmission(now) / 0.2


def test_a_users_delay_model_matches_its_ordinary_twin(assert_paths):
    def twin(t, y):
        S, I, seen = y
        return -0.5 * S * I / 1e6, 0.5 * S * I / 1e6 - 0.2 * I, (1e6 - S - seen) / 3

    path = solve_ivp(twin, (0, DAYS), [1e6 - 100, 100, 100], t_eval=np.arange(DAYS + 1), rtol=1e-10).y.T
    run = de.simulate(LateReports(de.Constant(0.5)), DAYS)
    assert run.names == ("S", "I")
    assert_paths(run, path[:, :2], 1e-6)
    np.testing.assert_allclose(run.cases[1:], np.diff(path[:, 2]), atol=1e-3 * run.cases.max())
