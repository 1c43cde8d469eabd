from importlib import resources

import numpy as np
import pandas as pd
import pytest

import diffepi as de

# In millions, to within 5%.
GERMANY, GEORGIA, GEORGIA_STATE, CANADA, CALIFORNIA, TEXAS, NONE = 83, 3.7, 10.7, 37, 39.5, 29, np.nan


def table(names, cases=10):
    days = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=3), "new_cases": cases})
    return pd.DataFrame({"region": names}).merge(days, how="cross")


@pytest.mark.parametrize(
    "expected",
    [
        {"Germany": GERMANY},
        {"Germany": GERMANY, "Georgia": GEORGIA, "Diamond Princess": NONE},
        {"Texas": TEXAS, "Georgia": GEORGIA_STATE},
        {"Germany": GERMANY, "Texas": TEXAS, "Georgia": NONE},
        {"Georgia": NONE},
        {"Georgia, US": GEORGIA_STATE, "Hubei, China": NONE, "Texas, Oklahoma, US": NONE},
        {"CA": NONE},
        {"CA": CALIFORNIA, "TX": TEXAS},
        {"CA": CANADA, "JP": 126},
        {"BE": NONE, "FR": NONE, "GR": NONE, "LU": NONE},  # Swiss cantons
        {"Luxembourg": NONE, "Namur": NONE},
        {"Washington": NONE, "Multnomah": NONE, "Clackamas": NONE},
        {"Antarctica": NONE},
    ],
    ids=" ".join,
)
def test_a_name_is_read_in_the_light_of_the_others(expected):
    panel = de.read_cases(table(list(expected)))
    np.testing.assert_allclose(panel.population / 1e6, [expected[name] for name in panel.regions], rtol=0.05)


def test_regions_that_are_left_out_still_settle_a_name():
    cases = table(["Georgia", "Texas"])
    for options in ({"only": "Georgia"}, {"regions": pd.DataFrame({"region": ["Georgia"]})}):
        panel = de.read_cases(cases, **options)
        assert panel.population[0] == 10_711_908
        assert any("US Census of 2020: Georgia 10,711,908" in note.text for note in panel.notes)


def test_a_given_population_stays():
    regions = pd.DataFrame({"region": ["Germany", "Canada"], "population": [1000, None]})
    panel = de.read_cases(table(["Germany", "Canada"]), regions=regions)
    np.testing.assert_allclose(panel.population, [1000, CANADA * 1e6], rtol=0.05)
    (note,) = [note.text for note in panel.notes if "GeoNames" in note.text]
    assert "2018" in note and "Canada" in note and "Germany" not in note


def test_a_population_smaller_than_the_cases_is_not_taken():
    panel = de.read_cases(table(["Monaco"], cases=50_000))
    assert np.isnan(panel.population[0]) and any("fewer than the cases" in note.text for note in panel.notes)


def test_a_files_name_and_a_saved_panel_get_none(tmp_path):
    table(["Germany"]).drop(columns="region").to_csv(tmp_path / "Germany.csv", index=False)
    panel = de.read_cases(tmp_path / "Germany.csv")
    assert panel.regions == ("Germany",) and np.isnan(panel.population[0])
    assert np.isnan(de.Panel.from_dict(panel.to_dict()).population[0])


def test_the_states_add_up_to_the_census_total():
    states = pd.read_csv(resources.files("diffepi.data.places") / "us_census_2020.csv")
    assert states["code"].nunique() == 51 and states["population"].sum() == 331_449_281


def test_one_region_takes_a_population_without_a_regions_file():
    table = pd.DataFrame({"region": ["France", "France", "Spain"], "date": ["2020-03-01", "2020-03-02", "2020-03-01"]})
    table = table.assign(new_cases=3)
    assert de.read_cases(table, only="France", population=763).population.tolist() == [763]
    for options, message in (({"population": 763}, "--regions"), ({"only": "Spain", "population": -1}, "positive")):
        with pytest.raises(de.InputError, match=message):
            de.read_cases(table, **options)
