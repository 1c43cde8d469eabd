"""Every public name says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import json
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import diffepi as de

NAMES = [name for name in de.__all__ if name != "Parameter"]  # an alias of a type cannot have a docstring
METHODS = [
    *(
        (kind, name)
        for kind in (de.Panel, de.Fit, de.Backtest)
        for name, member in vars(kind).items()
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property | cached_property))
    ),
    *((de.Model, name) for name in ("set", "free_values", "equations", "diagram")),
    (de.Trajectory, "plot"),
    (de.Now, "covariate"),
    (de.Now, "since"),
    (de.History, "average"),
]


def undescribed(value):
    """The arguments that its own docstring lacks, and those that it describes and that do not exist."""
    is_called = callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))
    arguments = {name for name in inspect.signature(value).parameters if name[0] != "_"} if is_called else set()
    section = re.search(r"^(?:Args|Attributes):\n(.*?)(?:\n\n|\Z)", inspect.cleandoc(value.__doc__), re.M | re.S)
    return (arguments - {"self"}) ^ set(re.findall(r"^    \**(\w+): ", section[1] if section else "", re.M))


@pytest.mark.parametrize("name", NAMES)
def test_a_name_has_its_arguments_its_result_and_an_example(name):
    value = getattr(de, name)
    assert undescribed(value) == set() and "Examples:" in value.__doc__ and ">>>" in value.__doc__
    if inspect.isfunction(value):
        assert ("Returns:" in value.__doc__) == (inspect.signature(value).return_annotation is not None)


@pytest.mark.parametrize(("kind", "name"), METHODS)
def test_a_method_has_its_arguments(kind, name):
    assert undescribed(getattr(kind, name)) == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch, request):
    text = getattr(de, name).__doc__
    if re.search(r">>> .*(public_file|lockdown22)\(", text):
        request.getfixturevalue("raw")
    monkeypatch.chdir(tmp_path)
    modules = {"de": de, "np": np, "pd": pd, "jax": jax, "jnp": jnp, "__name__": "example"}
    outcome = doctest.DocTestRunner(verbose=False).run(
        doctest.DocTestParser().get_doctest(text, modules, name, None, 0)
    )
    plt.close("all")
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
def test_a_type_checker_takes_what_users_write_and_refuses_a_slip(tmp_path):
    pytest.importorskip("pyright")
    lines = [
        "import diffepi as de",
        "de.DelaySEIR(latent=4.0, quarantine=de.Free(13, log_sd=0.2), recovery=de.Gamma(4, 2)).set(beta_before=1)",
        "de.Renewal(de.RandomWalk() * de.Seasonal(1), infectiousness=[0, 0.5, 0.5], observation=6)",
        "de.fit(de.SEIQR(onset_rate=0.25), de.read_cases('cases.csv')).plot(regions='A')",
        "de.SEIQR(onset_rat=0.25)",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    (tmp_path / "pyrightconfig.json").write_text(json.dumps({"extraPaths": [str(Path(de.__file__).parents[1])]}))
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable, "script.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.findall(r"script.py:(\d+):\d+ - error", output) == ["5"], output
