"""Slips in a class of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffepi as de


class Measles(de.CompartmentModel):
    compartments = ("S", "E", "I", "R", "V")
    infected = ("E", "I")

    coverage: de.Parameter = 0.8

    def disease_free(self, region):
        return {"V": self.coverage * region.population}

    def flows(self, y, now):
        return [
            de.Flow("S", "E", self.transmission(now) * y["S"] * y.I / now.population),
            de.Flow("E", "I", y.E / 10, reported=True),
            de.Flow("I", "R", y.I / 7),
        ]


class WithoutE(Measles):
    infected = ("I",)


class WithoutI(Measles):
    infected = ("E",)


class RateForFlow(Measles):
    def flows(self, y, now):
        return [*super().flows(y, now), de.Flow("E", "R", 0.1)]


class Delayed(de.DelayModel):
    def past(self, region):
        return lambda t: {"C": 100 * jnp.exp(0.1 * t)}

    def change(self, y, history, now):
        return {"C": self.transmission(now) * (y["C"] - history(now.t - 5)["C"])}

    def observe(self, y, history, now):
        return {"reported": y["C"]}

    def reproduction(self, now):
        return 5 * self.transmission(now)


class StateForPast(Delayed):
    def past(self, region):
        return {"C": 100.0}


class WrongKey(Delayed):
    def change(self, y, history, now):
        return {"c": y["C"]}


class DailyForTotal(Delayed):
    def observe(self, y, history, now):
        return {"reported": y["C"] - history(now.t - 1)["C"]}


def test_earlier_immunity_lowers_r():
    assert de.reproduction_numbers(Measles(de.Constant(2.0)))["r_before"] == pytest.approx(2 * 7 * 0.2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (WithoutE(), "people in E lead to infections"),
        (WithoutI(), "people in I lead to infections"),
        (RateForFlow(), r"multiply its rate by y\.E"),
        (Measles(coverage=80), "places 8e\\+07 people"),
        (StateForPast(), "function of time"),
        (WrongKey(), "Match the state"),
        (DailyForTotal(), "running total"),
    ],
)
def test_a_slip_is_named(model, message):
    with pytest.raises(de.InputError, match=message):
        de.simulate(model, 40, lockdown=15)


def test_a_fit_checks_the_equations_before_it_starts(sir_panel):
    with pytest.raises(de.InputError, match="people in E lead to infections"):
        de.fit(WithoutE(), sir_panel)


@pytest.mark.parametrize("attributes", [{"rate": de.Free(0.2)}, {"recovery_rate": 0.5}, {"transmission": de.Step()}])
def test_a_default_without_an_annotation_is_refused(attributes):
    with pytest.raises(de.InputError, match="no annotation"):
        type(de.SIR)("Mine", (de.SIR,), {"__module__": __name__} | attributes)


def test_a_date_is_no_day_number():
    with pytest.raises(de.InputError, match="'lockdown' cannot be"):
        de.simulate(de.SIR(), 60, lockdown=np.datetime64("2024-01-29"))


def test_a_traced_nan_is_blamed_on_its_parameter():
    with pytest.raises(Exception, match="'recovery_rate' is out of range, or NaN"):
        jax.block_until_ready(jax.jit(lambda rate: de.simulate(de.SIR(recovery_rate=rate), 2).cases)(jnp.nan))


def test_seir_reports_its_share_of_the_onsets():
    model = de.SEIR(de.Constant(0.6), recovery_rate=0.25, reported_fraction=0.1)
    run = de.simulate(model, 30)
    np.testing.assert_allclose(run.cases[1:], -0.1 * np.diff(run["S"] + run["E"]), rtol=1e-8)
    assert de.reproduction_numbers(model)["r_before"] == pytest.approx(2.4)
