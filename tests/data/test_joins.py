"""Region names, the regions file and covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffepi import InputError, read_cases
from diffepi.data.places.names import candidates

DATES = pd.date_range("2020-03-01", periods=20)


def table(regions, column="new_cases", values=10, dates=DATES):
    return pd.concat([pd.DataFrame({"region": name, "date": dates, column: values}) for name in regions])


def said(panel):
    return "\n".join(note.text for note in panel.notes)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Czechia", "Czech Republic"),
        ("Korea, South", "Republic of Korea"),
        ("South_Korea", "KOR"),
        ("US", "United_States_of_America"),
        ("NY", "New York, United States"),
        ("NA", "Namibia"),
        ("Cote_dIvoire", "Ivory Coast"),
        ("Hong Kong, China", "Hong Kong"),
        ("Hubei", "Hubei, China"),
        ("Cook, Illinois", "Cook County, IL, US"),
        ("Georgia, US", "Georgia (state)"),
    ],
)
def test_names_of_one_place_join(one, other):
    assert candidates([one], ["Elsewhere", other], chosen=False) == [[1]]
    assert candidates([other], ["Elsewhere", one], chosen=False) == [[1]]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["Georgia", "Armenia"], ["Georgia", "Texas"]),
        (["Georgia", "Armenia"], ["GA", "TX"]),
        (["Georgia"], ["Georgia, United States", "France"]),
        (["CA", "NY"], ["Canada", "France"]),
        (["NL", "ON", "BC", "QC"], ["Netherlands"]),
        (["Cayman Islands"], ["Kentucky, United States"]),
        (["Luxembourg"], ["Luxembourg Province, Belgium"]),
        (["Congo"], ["Congo (Kinshasa)"]),
        (["Niger"], ["Nigeria"]),
        (["Punjab, India"], ["Punjab, Pakistan"]),
        (["Zone 1.1"], ["Zone 11"]),
        (["County 1"], ["Region 1"]),
    ],
)
def test_different_places_never_join(ours, theirs):
    assert candidates(ours, theirs, chosen=False)[0] == []
    assert candidates(theirs, ours, chosen=False)[0] == []


def test_only_takes_any_name_and_suggests_the_nearest():
    cases = table(["NY", "GA", "TX"])
    assert read_cases(cases, only=["georgia", "New York"]).regions == ("GA", "NY")
    with pytest.raises(InputError, match=r"no region 'Texsa'\. Did you mean 'TX'"):
        read_cases(cases, only="Texsa")
    with pytest.raises(InputError, match="write the name in full"):
        read_cases(table(["Punjab, India", "Punjab, Pakistan"]), only="Punjab")


def test_regions_file_selects_names_and_cuts(save):
    cases = table(["South_Korea", "Peru", "Chile"]).assign(population=5)
    text = "Region;Population;Start;Lockdown;End\nChile;;;;\n"
    text += "Korea, South;51.000.000;03.03.2020;01.01.2021;10.03.2020\nIndia;1;;;"
    panel = read_cases(cases, regions=save(text, "regions.csv"))
    assert panel.regions == ("Chile", "Korea, South")
    assert_array_equal(panel.population, [5, 51e6])
    assert_array_equal(panel.lockdown, np.array(["NaT", "2021-01-01"], "datetime64[D]"))
    assert_array_equal(np.flatnonzero(panel.span[1]), range(2, 10))
    assert panel.cumulative_cases[1, 2] == 30
    assert "no such region: India" in said(panel)


def test_regions_dataframe_with_typed_dates():
    regions = pd.DataFrame(
        {"region": ["A", "B"], "lockdown": [DATES[4].as_unit("ns"), pd.NaT], "end": ["2020-03-09", None]}
    )
    panel = read_cases(table("AB"), regions=regions)
    assert_array_equal(panel.lockdown, np.array(["2020-03-05", "NaT"], "datetime64[D]"))
    assert_array_equal(panel.span.sum(axis=1), [9, 20])


def test_a_lone_region_takes_its_name_from_the_regions_file():
    panel = read_cases(table("A").drop(columns="region"), regions=pd.DataFrame({"region": ["Peru"], "population": [9]}))
    assert (panel.regions, panel.population[0]) == (("Peru",), 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("region,population\nPeru,5\nGermny,5", "line 3.*Did you mean 'Germany'"),
        ("region,populaton\nPeru,5", "Did you mean 'population'"),
        ("region,population\nPeru,0", "line 2.*not a positive number"),
        ("region,population\nPeru,5 million", "line 2.*not a number"),
        ("region,population\nPeru,5\nPeru,6", "line 3.*another population"),
        ("region,population\nPeru,5\nPER,5", "line 3.*same region"),
        ("region,lockdown\nPeru,soon", "line 2.*not a date"),
        ("region,lockdown\nPeru,03/04/2020", "--date-order"),
        ("region,start,end\nPeru,2020-03-09,2020-03-02", "line 2.*after the end"),
        ("region,start\nPeru,2021-03-09", "no region has cases"),
        ("population\n5", "column called 'region'"),
    ],
)
def test_bad_regions_files(text, message, save):
    with pytest.raises(InputError, match=f"regions.csv.*{message}"):
        read_cases(table(["Peru", "Germany"]), regions=save(text, "regions.csv"))


def test_covariates_join_and_extend_the_calendar():
    dates = pd.date_range("2019-10-01", "2020-03-25")
    mobility = table(["Czech Republic"], "Mobility", np.arange(len(dates)) / 200, dates)
    panel = read_cases(table(["Czechia", "Peru"]), covariates=mobility)
    assert (panel.dates[0], panel.dates[-1]) == (DATES[0] - pd.Timedelta(days=60), dates[-1])
    assert_array_equal(panel.covariates["mobility"][0], mobility.Mobility[-len(panel.dates) :])
    assert np.isnan(panel.covariates["mobility"][1]).all()
    assert "no region matches Peru" in said(panel)


def test_only_short_gaps_are_interpolated_and_never_from_a_cut_future():
    values = np.arange(20.0)
    values[1:8] = values[10:18] = np.nan
    panel = read_cases(table("A"), covariates=table("A", "x", values))
    assert_array_equal(panel.covariates["x"][0], [*range(10), *[np.nan] * 8, 18, 19])
    assert "gaps in x interpolated: 7 days" in said(panel)
    assert panel.between(end=DATES[4]).covariates["x"][0, -1] == 19
    assert_array_equal(panel.between(end=DATES[4], covariates_too=True).covariates["x"], [[0, *[np.nan] * 4]])


def test_a_file_without_regions_applies_to_all(save):
    panel = read_cases(table("AB"), covariates=save("date;Temp\n2020-03-01;−1,5\n2020-03-02;2,125", "weather.csv"))
    assert_array_equal(panel.covariates["temp"][:, :2], [[-1.5, 2.125]] * 2)
    assert "every region" in said(panel)


@pytest.mark.parametrize(
    "text",
    [
        "date,A,B\n2020-03-01,0.5,0.7",
        "region,2020-03-01\nA,0.5\nB,0.7",
        "region,date,variable,value\nA,2020-03-01,mobility,50%\nB,2020-03-01,mobility,70%",
    ],
)
def test_covariate_layouts(text, save):
    panel = read_cases(table("AB"), covariates=save(text, "mobility.csv"))
    assert_allclose(panel.covariates["mobility"][:, 0], [0.5, 0.7])


def test_a_name_is_shared_between_files_unless_a_region_is_in_both():
    files = [table("A", "x", 1), table("B", "x", 2), table("B", "x", 3)]
    covariates = read_cases(table("AB"), covariates=files).covariates
    assert_array_equal(covariates["x"][:, 0], [1, 2])
    assert_array_equal(covariates["x_2"][:, 0], [np.nan, 3])


def test_mobility_in_percent_is_pointed_out():
    panel = read_cases(table("A"), covariates=table("A", "mobility", 85))
    assert any(note.warning and "ratio" in note.text for note in panel.notes)


def test_covariates_that_cannot_be_used_are_refused():
    with pytest.raises(InputError, match="Did you mean 'Germany'"):
        read_cases(table(["Germny"]), covariates=table(["Germany"], "x"))
    with pytest.raises(InputError, match="values from 2021-03-01"):
        read_cases(table("A"), covariates=table("A", "x", dates=DATES + pd.Timedelta(days=365)))


def test_one_lockdown_date_serves_every_region_and_overrides_the_files():
    cases, regions = table(["Peru", "Chile"]), pd.DataFrame({"region": ["Peru", "Chile"], "lockdown": "2020-03-09"})
    for options in (
        {},
        {"regions": regions},
        {"measures": regions.set_axis(["region", "date"], axis=1).assign(measure="lockdown")},
    ):
        panel = read_cases(cases, lockdown="2020-03-02", **options)
        assert panel.lockdown.astype(str).tolist() == ["2020-03-02"] * 2
    with pytest.raises(InputError, match="lockdown: 'soon' is not a date"):
        read_cases(cases, lockdown="soon")
