import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffepi as de

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = {"README.md", "tutorial.md", "fitting.md", "input.md", "models.md"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[] if p.name in QUICK else [pytest.mark.slow]) for p in PAGES if examples(p)],
)
def test_the_examples_run(page, sir_panel, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = sir_panel.rename(["North", "South", "East"]).to_frame()
    table[["region", "date", "new_cases"]].to_csv("cases.csv", index=False)
    table[["region"]].drop_duplicates().assign(population=10**7, lockdown="2020-03-16").to_csv(
        "regions.csv", index=False
    )
    mobility = 0.5 + 0.5 / (1 + np.exp((table["date"] - pd.Timestamp("2020-03-08")).dt.days / 2))
    table[["region", "date"]].assign(mobility=mobility).to_csv("mobility.csv", index=False)
    namespace = {"__name__": "example"}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), namespace)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_every_public_name_loads_and_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in de.__all__ if getattr(de, name) is None or not re.search(rf"`{name}\b", page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
