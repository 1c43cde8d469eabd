"""Files laid out as real public ones are, with made-up numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from diffepi import InputError, read_cases

LAYOUTS = Path(__file__).parent / "layouts"
DENGUE = {"cases_column": "dengue_total"}
BY_AGE = {"cases_column": "P", "region_column": "reg"}


@pytest.mark.parametrize(
    ("file", "options", "region", "date", "new_cases", "days"),
    [
        (
            "total-label-read-as-daily.csv",
            {"where": {"Variable": "Total confirmed cases"}},
            "National",
            "2014-07-12",
            34,
            1,
        ),
        ("age-class-0-is-total.csv", BY_AGE | {"duplicates": "sum"}, "11", "2020-09-02", 96, 1),
        ("age-class-0-is-total.csv", BY_AGE | {"where": {"cl_age90": "0"}}, "11", "2020-09-02", 96, 1),
        ("monthly-zeros-merged.csv", DENGUE, "ALPHA", "2013-03-31", 0, 31),
        ("monthly-zeros-merged.csv", DENGUE, "ALPHA", "2013-01-31", 0, 31),
        ("monthly-zeros-merged.csv", DENGUE | {"date_column": "calendar_end_date"}, "ALPHA", "2013-08-31", 800, 31),
        ("zero-days-omitted.csv", {"cases_column": "Daily lab-confirmed cases"}, "Alpha", "2020-05-25", 1, 8),
        ("zero-days-omitted.csv", {}, "Alpha", "2020-05-25", 1, 8),
        ("week-start-column.csv", {"date_column": "SDATE", "cases_column": "ALL_INF"}, "Alpha", "2017-01-15", 5, 7),
        ("week-start-column.csv", {}, "Alpha", "2017-01-15", 5, 7),
        ("yyyymmdd-as-region.csv", {}, "GP", "2020-03-21", 15, 1),
        ("local-imported.csv", {"cases_column": "local+imported"}, "local-imported", "2017-05-04", 11, 1),
        ("reporting-triangle.csv", {"duplicates": "last"}, "reporting-triangle", "2022-10-02", 20, 1),
        ("country-column-lost.csv", DENGUE, "FIJI", "2017-04-15", 10, 7),
        ("year-month-date.csv", {"cases_column": "testedPositive"}, "Tokyo", "2020-04-04", 24, 1),
        ("year-week-no-w.csv", {"where": {"indicator": "cases"}}, "AT", "2020-02-09", 50, 7),
        ("epi-week-53.csv", {}, "epi-week-53", "2015-01-03", 19, 7),
        ("ilinet-mmwr.csv", {"cases_column": "ILITOTAL"}, "National", "2024-10-12", 500, 7),
        ("cases-prefix-wide.csv", {}, "Guinea", "2014-03-24", 10, 2),
        ("cases-prefix-wide.csv", {"series": "deaths"}, "Guinea", "2014-03-24", 5, 2),
        ("suppressed.csv", {"only": "Alpha"}, "Alpha", "2020-03-02", 10, 1),
        ("year-month.csv", {"cases_column": "measles_total"}, "Algeria", "2012-02-29", 5, 29),
        ("decimal-years.csv", {}, "London", "1944-01-14", 25, 7),
        ("day-numbers.csv", {"day_one": "1918-09-01"}, "day-numbers", "1918-09-04", 8, 1),
        ("r-table-comment.txt", {"cases_column": "B"}, "r-table-comment", "1978-01-23", 5, 1),
        ("wrong-sheet.xlsx", {}, "Dalarna", "2020-03-02", 10, 1),
        ("hub-location-name.csv", {"only": "Kansas"}, "20", "2024-11-09", 10, 7),
        ("long-history.csv", {"start": "2017-01-01"}, "Alpha", "2017-04-15", 5, 7),
        ("second-header-row.xlsx", {}, "Alpha County", "2014-07-02", 5, 1),
    ],
)
def test_a_file_gives_the_right_report(file, options, region, date, new_cases, days):
    panel = read_cases(LAYOUTS / file, **options)
    panel = panel.of_series(panel.series[0])
    cell = panel.regions.index(region), panel.dates.get_loc(date)
    assert (panel.new_cases[cell], panel.span[cell]) == (new_cases, days)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("total-label-read-as-daily.csv", {}, "--where 'Variable=Total confirmed cases'"),
        ("age-class-0-is-total.csv", {"cases_column": "P"}, "differ in 'reg' and 'cl_age90'.*--where 'cl_age90=0'"),
        ("local-imported.csv", {}, r"--cases-column 'local\+imported'"),
        ("measures-as-regions.csv", {}, "look like series.*--cases-column"),
        ("reporting-triangle.csv", {}, "differ in 'report_date'.*--duplicates last"),
        ("year-week-no-w.csv", {}, "--where 'indicator=cases'"),
        ("long-history.csv", {}, "--start"),
        ("wrong-sheet.xlsx", {"date_column": "Dag"}, "sheet 'Antal per dag region'.*--sheet: Totalt antal"),
    ],
)
def test_weak_evidence_leads_to_a_question(file, options, message):
    with pytest.raises(InputError, match=message):
        read_cases(LAYOUTS / file, **options)


@pytest.mark.parametrize("heading", ["in_bed", "Bed occupancy", "currently ill"])
def test_a_lone_head_count_is_not_taken_for_new_cases(heading):
    counts = [3, 8, 26, 76, 90, 70, 51, 33, 20, 12, 6, 2]
    table = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=12), heading: counts})
    with pytest.raises(InputError, match=f"looks like a head count.*--series 'ill={heading}'"):
        read_cases(table)
    assert read_cases(table, series=f"ill={heading}").series == ("ill",)
    for said in ({"cases_column": heading}, {"counts": "daily"}):
        assert read_cases(table, **said).new_cases.tolist() == [counts]


def test_a_second_column_of_dates_is_no_region():
    assert read_cases(LAYOUTS / "yyyymmdd-as-region.csv").regions == ("EC", "GP")


@pytest.mark.parametrize(("file", "temperature"), [("jma-shift-jis.csv", 6.6), ("jma-encoding-guess.csv", 6.5)])
def test_the_weather_agencys_own_download(file, temperature):
    frame = read_cases(LAYOUTS / "jma-cases.csv", covariates=LAYOUTS / file).to_frame()
    assert frame.set_index("date").loc["2020-03-01", "temperature"] == temperature


def test_names_beside_codes_give_a_population_and_are_saved():
    panel = read_cases(LAYOUTS / "hub-location-name.csv", regions=pd.DataFrame({"region": ["20", "55"]}))
    assert type(panel).from_dict(panel.to_dict()).select("Wisconsin").regions == ("55",)
    assert np.all(read_cases(LAYOUTS / "hub-location-name.csv").population > 2e6)
