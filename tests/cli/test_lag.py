import io

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def files(tmp_path):
    transit = np.interp(np.arange(100), [40, 50, 70, 80], [1, 0.3, 0.3, 0.9])
    north = pd.DataFrame({"region": "North", "date": pd.date_range("2020-02-01", periods=100)})
    cases = north.assign(new_cases=np.rint(500 * np.exp(np.cumsum(0.2 * (np.roll(transit, 9) - 0.8)))))
    pd.concat([cases, cases.assign(region="South")]).to_csv(tmp_path / "cases.csv", index=False)
    north.assign(transit=transit).to_csv(tmp_path / "transit.csv", index=False)
    return tmp_path / "cases.csv", "--covariates", tmp_path / "transit.csv"


def test_the_best_lag_is_printed_and_every_lag_is_saved(run, files, tmp_path):
    status, out, err = run("lag", *files, "--only", "North", "--max-lag", 15, "--out", tmp_path / "lag")
    assert status == 0 and "only rank the lags" in err
    assert out.startswith("region,lag,p_value,bic,")
    assert pd.read_csv(io.StringIO(out))[["region", "lag"]].to_numpy().tolist() == [["North", 9]]
    assert list(pd.read_csv(tmp_path / "lag/lags.csv")["lag"]) == list(range(16))
    assert "Best lag 9 days" in (tmp_path / "lag/report.html").read_text(encoding="utf-8")


def test_a_region_without_the_covariate_is_named(run, files):
    status, out, err = run("lag", *files, "--use", "transit")
    assert status == 1 and "failed: South: lacks the covariate 'transit'" in err
    assert list(pd.read_csv(io.StringIO(out))["region"]) == ["North"]


def test_all_regions_can_fail(run, files, tmp_path):
    status, out, _ = run("lag", *files, "--end", "2020-02-20", "--out", tmp_path / "lag")
    assert status == 1 and len(out.splitlines()) == 1
    assert "too few days" in (tmp_path / "lag/report.html").read_text(encoding="utf-8")


def test_no_covariates(run, files):
    status, _, err = run("lag", files[0])
    assert status == 2 and "--covariates" in err
