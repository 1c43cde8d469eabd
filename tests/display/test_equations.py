from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import diffepi as de
from diffepi.models.named import SUMMARIES


class Vaccinated(de.CompartmentModel):
    compartments = ("S", "I", "V")
    infected = ("I",)
    covariates = ("doses",)

    recovery_rate: de.Parameter = 0.2
    power: de.Parameter = 0.9

    def flows(self, y, now):
        return [
            de.Flow("S", "I", self.transmission(now) * y.S / (now.population - y.V) * y.I**self.power, reported=True),
            de.Flow("I", None, self.recovery_rate * (y.I - (y.I - y.V) / 3)),
            de.Flow("S", "V", jnp.minimum(now.covariate("doses"), y.S) * jnp.exp(-now.t / 50)),
        ]


def test_sir_is_the_textbooks():
    equations = de.SIR().equations()
    assert repr(equations).splitlines()[1] == "dI/dt = β(t)·S/N·I - recovery_rate·I"
    assert r"\frac{dR}{dt} &= \mathrm{recovery\_rate} \cdot I" in equations._repr_markdown_()


def test_the_printed_equations_of_a_users_model_give_its_rates():
    model = Vaccinated(de.Constant(0.4))
    state = {"S": 700.0, "I": 60.0, "V": 240.0}
    now = de.Region(1000.0, covariates={"doses": np.array([30.0])}).at(5.0)
    infections, recoveries, doses = (float(flow.rate) for flow in model.flows(SimpleNamespace(**state), now))
    names = state | {"N": 1000, "t": 5, "recovery_rate": 0.2, "power": 0.9, "exp": np.exp}
    names |= {"β": lambda t: 0.4, "doses": lambda t: 30}
    printed = [eval(line.right.replace("·", "*").replace("^", "**"), names) for line in model.equations().lines]
    np.testing.assert_allclose(printed, [-infections - doses, infections - recoveries, doses, infections], rtol=1e-5)


def test_a_delay_model_shows_how_it_reads_its_past():
    class Lagged(de.DelayModel):
        period: de.Parameter = 6.0

        def past(self, region):
            return lambda t: {"C": jnp.exp(t)}

        def change(self, y, history, now):
            return {"C": self.transmission(now) * (y["C"] - history(now.t - self.period)["C"])}

        def observe(self, y, history, now):
            return {"reported": y["C"]}

        def reproduction(self, now):
            return self.transmission(now) * self.period

    assert repr(Lagged().equations()).splitlines()[:2] == ["dC/dt = β(t)·(C - C(t - period))", "reported = C"]


@pytest.mark.parametrize(
    "model", [*map(de.named_model, SUMMARIES), de.SIR(recovery_rate=[1, 2], strata=de.Strata(np.eye(2)))]
)
def test_every_model_has_equations_and_a_diagram(model):
    assert "β(t)" in repr(model.equations())
    labels = {word for text in model.diagram().texts for word in text.get_text().split()}
    assert {"β", *getattr(model, "compartments", ())} <= labels
