import numpy as np
import pandas as pd
import pytest
import scipy.stats

import diffepi as de

DATES = pd.date_range("2020-01-01", periods=130)


def planted(lag, seed=0):
    random = np.random.default_rng(seed)
    mobility = np.interp(np.arange(130), np.arange(0, 140, 10), random.uniform(0.3, 1.2, 14))
    growth = 0.3 * (np.roll(mobility, lag) - mobility.mean())
    return random.poisson(3000 * np.exp(np.cumsum(growth))).astype(float), mobility


def panel_of(*pairs):
    cases, mobility = zip(*pairs, strict=True)
    return de.Panel.from_daily(list("ABCDEF"[: len(pairs)]), DATES, cases, covariates={"mobility": mobility})


def test_planted_lags_are_found():
    table = de.scan_lags(panel_of(*(planted(lag, seed=lag) for lag in (3, 11, 20))))
    assert list(table.loc[table["best"], "lag"]) == [3, 11, 20]
    assert list(table.groupby("region")["p_value"].idxmin()) == list(np.flatnonzero(table["best"]))
    assert len(table.attrs["notes"]) == 1 and "only rank" in table.attrs["notes"][0]


def test_each_lag_is_scipys_regression_on_the_same_days():
    cases, mobility = planted(8)
    cases[:40], mobility[70:80] = [0] * 30 + [1] * 10, np.nan
    table = de.scan_lags(panel_of((cases, mobility)), max_lag=12)
    growth = np.log(pd.Series(cases).rolling(7, center=True).mean()[35:]).diff()[cases.cumsum()[35:] >= 10]
    smooth = pd.Series(mobility).rolling(7, center=True).mean()
    days = pd.DataFrame({lag: smooth.shift(lag) for lag in range(13)}).assign(growth=growth).dropna()
    assert list(table["lag"]) == list(range(13)) and set(table["days"]) == {len(days)}
    for row in table.itertuples():
        line = scipy.stats.linregress(days[row.lag], days["growth"])
        residual = days["growth"] - line.intercept - line.slope * days[row.lag]
        bic = 3 * np.log(len(days)) - 2 * scipy.stats.norm(0, residual.std(ddof=0)).logpdf(residual).sum()
        np.testing.assert_allclose(
            [row.slope, row.intercept, row.correlation, row.p_value, row.bic],
            [line.slope, line.intercept, line.rvalue, line.pvalue, bic],
            rtol=1e-8,
        )


def test_regions_that_cannot_be_scanned_say_why():
    cases, mobility = planted(5)
    brief = np.where(np.arange(130) > 115, cases, np.nan)
    pairs = (cases, mobility), (cases, mobility * np.nan), (brief, mobility), (cases, np.full(130, 0.7))
    table = de.scan_lags(panel_of(*pairs, (np.full(130, 20), mobility)))
    assert set(table["region"]) == {"A"}
    reasons = "lacks the covariate", "too few days", "no change in 'mobility'", "no change in growth"
    for region, reason in zip("BCDE", reasons, strict=True):
        assert reason in table.attrs["failures"][region]


def test_doubtful_best_lags_get_a_note():
    cases, mobility = planted(12)
    assert "end of the range in A" in de.scan_lags(panel_of((cases, mobility)), max_lag=9).attrs["notes"][1]
    assert "growth falls" in de.scan_lags(panel_of((cases, 2 - mobility))).attrs["notes"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariate": "mobilty"}, "Did you mean 'mobility'"),
        ({"max_lag": -1}, "at least 1"),
        ({"max_lag": 10**9}, "Lower --max-lag"),
        ({"window": 4}, "odd number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(de.InputError, match=message):
        de.scan_lags(panel_of(planted(5)), **options)


def test_kamei_and_satos_five_countries(raw):
    countries = ["Australia", "Austria", "Czechia", "Norway", "Switzerland"]
    panel = de.read_cases(raw / "owid.csv", covariates=[raw / "apple_mobility.csv"], only=countries, end="2020-04-29")
    np.testing.assert_allclose(de.scan_lags(panel).query("best")["lag"], [12, 12, 14, 15, 10], atol=1)
