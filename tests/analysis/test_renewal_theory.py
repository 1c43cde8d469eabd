import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import diffepi as de

DAYS = 70
PAPER = np.array([0] * 6 + [1 / 7] * 7)
OBSERVED = np.random.default_rng(0).poisson(40, DAYS).astype(float)


def matrix(weights, days=DAYS):
    return scipy.linalg.toeplitz(np.pad(weights, (0, days - len(weights))), np.zeros(days))


def test_the_general_formula_gives_w9_with_the_papers_kernels():
    w9 = de.estimate_rt(de.Panel.from_daily(["A"], pd.date_range("2020-03-01", periods=DAYS), [OBSERVED]))["r"]
    assert w9.notna().sum() == DAYS - 12
    np.testing.assert_allclose(de.renewal_reproduction(OBSERVED, PAPER, shift=9), w9, rtol=1e-14)
    np.testing.assert_allclose(de.renewal_reproduction(OBSERVED, matrix(PAPER), shift=9)[12:], w9[12:], rtol=1e-14)


def test_r_is_recovered_under_infectiousness_that_varies_with_time():
    random = np.random.default_rng(1)
    shares, r = np.tril(random.uniform(0, 0.1, (DAYS, DAYS)), -1), random.uniform(0.5, 2, DAYS)
    infections = np.linalg.solve(np.eye(DAYS) - r[:, None] * shares, np.eye(DAYS)[0])
    found = de.renewal_reproduction(np.eye(DAYS, k=-4) @ infections, shares, shift=4)
    np.testing.assert_allclose(found, [np.nan, *r[1:-4], *[np.nan] * 4])


@pytest.mark.parametrize("infectiousness", [PAPER, matrix(PAPER)])
def test_generation_time_is_nine_only_for_flat_counts(infectiousness):
    flat, rising, falling = (
        de.mean_generation_time(np.exp(rate * np.arange(DAYS)), infectiousness)[12:] for rate in (0, 0.2, -0.2)
    )
    ages = np.arange(6, 13)
    np.testing.assert_allclose(flat, 9)
    np.testing.assert_allclose(rising, np.average(ages, weights=np.exp(-0.2 * ages)))
    assert (rising < 8.5).all() and (falling > 9.5).all()


def test_half_time():
    np.testing.assert_allclose(de.half_time([0, 0.25, 0.5, 1, 2, np.nan], 9), [0, 4.5, 9, np.inf, -9, np.nan])


def test_final_size_is_the_total_of_the_matrix_solution():
    imported, spread = np.pad([5.0, 0, 12], (0, 697)), matrix(PAPER, 700)
    local = np.linalg.solve(np.eye(700) - 0.7 * spread, 1.6 * spread @ imported)
    assert de.renewal_final_size(0.7, imported, 1.6) == pytest.approx(local.sum() + 17, rel=1e-9)
    assert de.renewal_final_size(0.5, 10) == 20


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (de.renewal_final_size, (1.0, 5), "no final size"),
        (de.half_time, (-1, 9), "0 or more"),
        (de.renewal_reproduction, (OBSERVED, PAPER, -1), "whole number"),
        (de.renewal_reproduction, (-OBSERVED, PAPER), "0 or more"),
        (de.mean_generation_time, (OBSERVED, matrix(PAPER).T), "above its diagonal"),
        (de.mean_generation_time, (OBSERVED, [0, 0]), "not all 0"),
    ],
)
def test_bad_input_is_refused(function, arguments, message):
    with pytest.raises(de.InputError, match=message):
        function(*arguments)
