import numpy as np
import pytest
import scipy.special
from scipy.integrate import solve_ivp

import diffepi as de


class SIRS(de.CompartmentModel):
    compartments = ("S", "I", "R")
    infected = ("I",)

    recovery_rate: de.Parameter = de.Free(0.2, log_sd=0.3)
    waning_rate: de.Parameter = 0.05

    def flows(self, y, now):
        return [
            de.Flow("S", "I", self.transmission(now) * y.S * y.I / now.population, reported=True),
            de.Flow("I", "R", self.recovery_rate * y.I),
            de.Flow("R", "S", self.waning_rate * y.R),
        ]


class VectorHost(de.CompartmentModel):
    compartments = ("S", "I", "R", "Sv", "Iv")
    infected = ("I", "Iv")

    def disease_free(self, region):
        return {"S": region.population, "Sv": 3 * region.population}

    def flows(self, y, now):
        bites = self.transmission(now) / now.population
        return [
            de.Flow("S", "I", 0.4 * bites * y.S * y.Iv, reported=True),
            de.Flow("Sv", "Iv", 0.6 * bites * y.Sv * y.I),
            de.Flow("I", "R", y.I / 7),
            de.Flow("Iv", "Sv", y.Iv / 12),
        ]


def test_a_users_model_has_its_r0_and_reaches_its_endemic_state():
    assert de.reproduction_numbers(SIRS())["r_before"] == pytest.approx(2.5)
    run = de.simulate(SIRS(), 600, population=1e5)
    np.testing.assert_allclose([run[name][-1] for name in "SIR"], [4e4, 1.2e4, 4.8e4], rtol=1e-6)


def test_a_vector_host_model_has_the_geometric_mean_of_its_two_steps():
    model = VectorHost(de.Constant(0.3), initial_infectious=1e-3)
    to_host, to_vector = 0.4 * 0.3, 0.6 * 0.3 * 3
    assert de.reproduction_numbers(model)["r_before"] == pytest.approx(np.sqrt(to_host * 12 * to_vector * 7))
    run = de.simulate(model, 10)
    growth = np.linalg.eigvals([[-1 / 7, to_host], [to_vector, -1 / 12]]).max()
    np.testing.assert_allclose(np.diff(np.log(run["Iv"])), growth, rtol=1e-6)


def test_okinawas_nominal_r0_of_2_5_is_really_3_75():
    found = de.reproduction_numbers(de.SEIRPresymptomatic())
    assert (found["r_nominal_before"], found["r_before"]) == pytest.approx((2.5, 3.75))


def test_sir_reaches_its_final_size():
    for r0 in np.random.default_rng(0).uniform(1.4, 8, 10):
        run = de.simulate(de.SIR(de.Constant(0.2 * r0), initial_infectious=100.0), 600)
        escaped = -scipy.special.lambertw(-r0 * (1 - 1e-4) * np.exp(-r0)).real / r0
        assert run["S"][-1] / 1e6 == pytest.approx(escaped, rel=1e-4)
        assert run.cases.sum() == pytest.approx(run["S"][0] - run["S"][-1])


def test_people_are_conserved_and_never_negative_for_any_rates():
    names = ["beta_before", "undetected", "onset_rate", "detection_rate", "removal_rate", "discharge_rate"]
    for values in np.random.default_rng(1).uniform(0.01, 1, (20, len(names))):
        run = de.simulate(de.SEIQR().set(**dict(zip(names, values, strict=True))), 50, lockdown=20)
        np.testing.assert_allclose(sum(run.compartments), 1e6, rtol=1e-12)
        assert np.min(run.compartments) >= 0 and run.cases.min() >= 0


def test_without_transmission_the_seed_only_recovers():
    run = de.simulate(de.SIR(de.Constant(0.0), initial_infectious=100.0), 600)
    np.testing.assert_allclose(run["I"][:30], 100 * np.exp(-0.2 * np.arange(30)), rtol=1e-6)


@pytest.mark.parametrize("contacts", [[[0.7, 0.3], [0.4, 0.6]], np.eye(2)], ids=["mixing", "apart"])
def test_identical_strata_give_the_unstratified_result(contacts):
    model = de.SEIQR(strata=de.Strata(contacts, [1, 3]))
    whole, split = (de.simulate(each, 50, lockdown=20) for each in (de.SEIQR(), model))
    for name in whole.names:
        np.testing.assert_allclose(split[name], np.outer(whole[name], [0.25, 0.75]), rtol=1e-7)
    np.testing.assert_allclose(split.cases, whole.cases, rtol=1e-7)
    assert de.reproduction_numbers(model) == pytest.approx(de.reproduction_numbers(de.SEIQR()))


def stratified_sir(seed):
    random = np.random.default_rng(seed)
    contacts, shares, recovery = random.uniform(0, 1, (3, 3)), random.dirichlet([3] * 3), random.uniform(0.1, 0.4, 3)
    strata = de.Strata(contacts, shares)
    model = de.SIR(de.Constant(0.3), recovery_rate=list(recovery), initial_infectious=[10, 0, 5], strata=strata)
    return model, contacts, 1e6 * shares, recovery


def test_stratified_r0_is_numpys_leading_eigenvalue():
    for model, contacts, sizes, recovery in map(stratified_sir, range(20)):
        generation = 0.3 * contacts * np.outer(sizes, 1 / (sizes * recovery))
        assert de.reproduction_numbers(model)["r_before"] == pytest.approx(np.abs(np.linalg.eigvals(generation)).max())


def test_unequal_strata_match_scipy(assert_paths):
    model, contacts, sizes, recovery = stratified_sir(0)

    def field(t, y):
        S, I, _ = y.reshape(3, 3)
        F = 0.3 * S * (contacts @ (I / sizes))
        return np.r_[-F, F - recovery * I, recovery * I]

    start = np.r_[sizes - [10, 0, 5], 10, 0, 5, 0, 0, 0]
    path = solve_ivp(field, (0, 80), start, "DOP853", np.arange(81), rtol=1e-11, atol=1e-11).y
    assert_paths(de.simulate(model, 80), path.T.reshape(81, 3, 3), 1e-6)


@pytest.mark.parametrize(
    "arguments",
    [([[1, 0]],), (1.0,), ([[1, 0], [0]],), (np.eye(2), [1]), (np.eye(2), None, ["young", "young"])],
    ids=["oblong", "number", "ragged", "shares", "names"],
)
def test_misshapen_strata_are_refused(arguments):
    with pytest.raises(de.InputError, match="Strata"):
        de.Strata(*arguments)


def test_the_shares_of_strata_may_be_free():
    model = de.SIR(strata=de.Strata(np.eye(2), de.Free([1, 3], log_sd=0.1)))
    np.testing.assert_array_equal(model.free_values()["strata_shares"], [1, 3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": lambda self, y, now: [de.Flow("S", "i", y.I, True)]}, "flow with 'i'. Did you mean 'I'"),
        ({"flows": lambda self, y, now: [de.Flow("S", "I", y.I)]}, "reports no cases"),
        ({"initial_state": lambda self, region: {"i": 1.0}}, "starts with people in 'i'"),
        ({"infected": ("S",)}, "susceptibles first"),
    ],
)
def test_mistakes_in_a_users_model_are_named(change, message):
    with pytest.raises(de.InputError, match=message):
        de.simulate(type("Mistaken", (SIRS,), change)(), 5)
