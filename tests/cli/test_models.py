import io

import numpy as np
import pandas as pd
import pytest

import diffepi as de
from diffepi.models.named import SUMMARIES

COLUMNS = dict.fromkeys(SUMMARIES, "S,E,I,Q,R") | {
    "sir": "S,I,R",
    "seir": "S,E,I,R",
    "seirs": "S,E,I,R",
    "seir-presymptomatic": "S,E,I,R",
    "renewal": "infections,new_cases",
    "renewal-forecast": "infections,new_cases",
    "renewal-learned": "infections,new_cases",
}
DELAY_SEIR = (
    *("population", "beta_before", "beta_ratio", "ramp_start", "ramp_end", "latent_delay", "quarantine_delay"),
    *("recovery_delay", "quarantined_fraction", "initial_infectious"),
)


@pytest.fixture
def simulate(run):
    def simulate(name, days, *options, **values):
        settings = [word for key, value in values.items() for word in ("--set", f"{key}={value}")]
        status, out, err = run("simulate", name, "--days", days, *options, *settings)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out)), err

    return simulate


@pytest.mark.parametrize("name", SUMMARIES)
def test_every_named_model_runs(simulate, name):
    table, err = simulate(name, 50, lockdown=20)
    assert ",".join(table) == f"day,{COLUMNS[name.removesuffix('-interventions')]}" and list(table["day"]) == list(
        range(51)
    )
    assert (table[1:] >= 0).all(axis=None) and err.startswith("R0: ")


@pytest.mark.parametrize(
    ("case", "values"),
    [("a", (8.6e6, 0.6, 0.1, 8, 19, 4, 13, 18, 1, 500)), ("b", (1e5, 0.45, 0.5, 21.4, 33.7, 3.6, 10.3, 16.8, 0.7, 20))],
)
def test_delay_seir_matches_desolve_and_conserves_people(simulate, reference, case, values):
    expected = reference(f"delay_seir_{case}")
    table, _ = simulate("delay-seir", len(expected) - 1, **dict(zip(DELAY_SEIR, values, strict=True)))
    assert ((table - expected).abs().max() <= 1e-4 * expected.max()).all()
    np.testing.assert_allclose(table[list("SEIQR")].sum(axis=1), values[0], rtol=1e-9)


def test_both_of_okinawas_reproduction_numbers_are_said(simulate):
    _, err = simulate("seir-presymptomatic", 50)
    assert "R0: 3.75\n" in err and "before onset: 2.5\n" in err


def test_strata_get_a_column_each_and_cases_are_their_sum(simulate):
    table, _ = simulate("sir", 5, "--cases", strata="Strata([[1, 0], [0, 1]], names=['young', 'old'])")
    assert ",".join(table) == "day,S_young,S_old,I_young,I_old,R_young,R_old,new_cases"
    np.testing.assert_allclose(table["new_cases"], -(table["S_young"] + table["S_old"]).diff(), rtol=1e-5)


def test_a_covariate_is_set_by_name(simulate):
    normal, halved = (simulate("delay-mobility", 50, **values)[0] for values in ({"beta": 0.125}, {"mobility": 0.5}))
    pd.testing.assert_frame_equal(normal, halved)


def test_a_change_that_never_comes_is_warned_of(simulate):
    assert "no lockdown" in simulate("sir", 50, beta_ratio=0.5)[1]
    assert "warning" not in simulate("sir", 50, beta_ratio=0.5, ramp_midpoint=9)[1]


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("seiqer", "beta=1", "Did you mean 'seiqr'"),
        ("sir", "beta", "NAME=VALUE"),
        ("sir", "recovry_rate=1", "Did you mean 'recovery_rate'"),
        ("sir", "beta=fast", "Cannot read 'fast'"),
        ("sir", "beta=-1", "at least 0"),
        ("sir", "beta=1e999", "cannot be inf"),
        ("sir", "beta=[1, 2]", "Give one number"),
        ("sir", "beta=" + "9" * 400, "cannot be 999"),
        ("sir", "population=Free(1)", "'population' cannot be"),
        ("sir", "population=10", "raise the population"),
        ("sir", "strata=3", "type Strata"),
        ("sir", "transmission=Weibull(1, 2)", "type Curve"),
        ("delay-seir", "latent_delay=14", "not after latent_delay"),
        ("delay-seir", "quarantined_fraction=1.5", "from 0 to 1"),
        ("delay-seir", "latent=Weibull([1, 2], 3)", "'latent_shape' cannot have the shape"),
        ("delay-seir", "ramp_end=5", "ramp_start is not set"),
        ("delay-mobility", "mobility='low'", "'mobility' cannot be 'low'"),
        ("delay-mobility", "mobility=[]", "'mobility' cannot be []"),
        ("renewal", "imports=3", "'imports' cannot be 3"),
        ("renewal", "observation=Matrix([[1, 0]])", "square matrix"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_input_is_one_line_and_status_2(run, name, setting, message):
    status, out, err = run("simulate", name, "--days", 50, "--set", setting)
    assert (status, out) == (2, "") and message in err and err.count("\n") == 1


def test_models_lists_every_name(run):
    status, out, _ = run("models")
    assert status == 0 and [line.split()[0] for line in out.splitlines()] == [*SUMMARIES, "learned-forecast"]


@pytest.mark.parametrize("name", SUMMARIES)
def test_models_shows_every_free_parameter_with_its_prior(run, name):
    status, out, _ = run("models", name)
    shown = dict(line.split("=", 1) for line in out.split("Loss: ")[1].splitlines()[2:])
    assert status == 0 and all(
        shown[key].startswith(("Free(", "Weights(")) for key in de.named_model(name).free_values()
    )
