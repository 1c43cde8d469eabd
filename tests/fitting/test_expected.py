import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffepi as de


@pytest.fixture
def model(sir_model):
    return sir_model.set(initial_infectious=50.0, beta_ratio=0.25)


def test_each_report_is_matched_with_scipys_run(model, sir_panel, sir_cases):
    betas = [0.5, 0.4, 0.6]
    found = de.expected_reports(model, sir_panel, beta_before=betas)
    known = np.isfinite(sir_panel.new_cases)
    np.testing.assert_allclose(found.expected, np.array([sir_cases(beta, 0.25) for beta in betas])[known], rtol=1e-4)
    assert found.observed.tolist() == sir_panel.new_cases[known].tolist()
    assert np.bincount(found.region).tolist() == [45, 38, 42]


def test_weekly_reports_add_up_their_days_and_have_a_gradient(model, sir_cases):
    weeks = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=7, freq="7D"), "cumulative_cases": range(1, 8)})
    regions = pd.DataFrame({"region": ["A"], "population": 1e7, "lockdown": "2020-03-16"})
    panel = de.read_cases(weeks.assign(region="A"), regions=regions)

    def third_week(beta):
        return de.expected_reports(model.set(beta_before=beta), panel).expected[2]

    def by_scipy(beta):
        return sir_cases(beta, 0.25)[14:21].sum()

    value, slope = jax.jit(jax.value_and_grad(third_week))(jnp.array(0.5))
    assert value == pytest.approx(by_scipy(0.5), rel=1e-3)
    assert slope == pytest.approx((by_scipy(0.5001) - by_scipy(0.4999)) / 2e-4, rel=1e-3)


def test_what_cannot_be_matched_is_refused(model, sir_panel):
    with pytest.raises(de.InputError, match="a value for each of the regions"):
        de.expected_reports(model, sir_panel, beta_before=0.5)
    with pytest.raises(de.InputError, match="North cannot be used: fewer than 5"):
        de.expected_reports(model, sir_panel.between(end="2020-03-04"))
