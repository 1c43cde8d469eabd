import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import diffepi as de
from diffepi.models.region import Region
from diffepi.parameters.names import resolve
from diffepi.solve.stepping import Integrator, Stepping

N, LOCKDOWN, DAYS = 1e6, 20, 50


def li_parts(beta, rho, alpha, p, q, omega, sigma, leaving):
    from_q = beta * q * (rho * omega + (omega + sigma) * (1 - rho)) / ((omega + sigma) * leaving)
    return np.array([beta * p / alpha, beta * rho / (omega + sigma), from_q])


def paper_model(beta1, beta2, rho1, rho2, alpha, p, q, omega, sigma, gamma, d):
    return de.SEIQRPaper(
        de.Step(beta1, beta2),
        onset_rate=alpha,
        undetected_before=rho1,
        undetected_after=rho2,
        exposed_infectivity=p,
        isolated_infectivity=q,
        detection_rate=omega,
        removal_rate=sigma,
        recovery_rate=gamma,
        death_rate=d,
    )


def test_r0_and_its_three_parts_follow_lis_formula():
    for values in 10 ** np.random.default_rng(0).uniform(-3, 0, (40, 11)):
        beta1, beta2, rho1, rho2, *clinical, gamma, d = values
        found = de.reproduction_numbers(paper_model(*values), lockdown=LOCKDOWN)
        for period, beta, rho in (("before", beta1, rho1), ("after", beta2, rho2)):
            parts = li_parts(beta, rho, *clinical, gamma + d)
            np.testing.assert_allclose([found[f"r_from_{name}_{period}"] for name in "EIQ"], parts, rtol=1e-9)
            assert found[f"r_{period}"] == pytest.approx(parts.sum(), rel=1e-9)


def test_the_default_model_has_the_same_r0():
    found = de.reproduction_numbers(de.SEIQR(), lockdown=LOCKDOWN)
    r0 = li_parts(0.8, 0.31, 1 / 5.1, 0.25, 0.33, 0.19, 0.18, 0.165).sum()
    assert (found["r_before"], found["r_after"], found["r_ratio"]) == pytest.approx((r0, r0 / 4, 0.25))


def test_table_4_gives_table_2_only_with_an_onset_rate_of_a_quarter(reference):
    fitted, printed = (reference(f"li_table{n}", index_col="region") for n in (4, 2))
    fitted = fitted[["beta1", "beta2", "rho1", "rho2", "alpha", "p", "q", "omega", "sigma", "gamma", "d"]]

    def worst_error(alpha):
        rows = fitted.assign(alpha=alpha).loc[printed.index].to_numpy()
        found = pd.DataFrame([de.reproduction_numbers(paper_model(*row), lockdown=LOCKDOWN) for row in rows])
        return np.abs(found[["r_before", "r_after"]].to_numpy() - printed[["r0_before", "r0_after"]].to_numpy()).max()

    assert worst_error(0.25) < 0.002
    assert worst_error(1 / 5.1) > 0.5


def smooth(t, before):
    return before * (1 - 0.75 / (1 + np.exp(-8 * (t - LOCKDOWN) / 14)))


def sir(t, y, day):
    S, I, _, _ = y
    F = smooth(t, 0.5) * S * I / N
    return -F, F - 0.2 * I, 0.2 * I, F


def presymptomatic(t, y, day):
    S, E, I, _, _ = y
    F = smooth(t, 0.25) * S * (E + I) / N
    return -F, F - E / 5, E / 5 - I / 10, I / 10, E / 5


def quarantine(t, y, day):
    S, E, I, *_ = y
    F = np.interp(t, [LOCKDOWN - 7, LOCKDOWN + 7], [0.5, 0.125]) * S * I / N
    return -F, F - E / 4, E / 4 - (0.1 + 1 / 14) * I, 0.1 * I, I / 14, 0.1 * I


def li(y, beta, rho, people, leaving):
    S, E, I, Q, *_ = y
    F, M = beta * S * (0.25 * E + I + 0.33 * Q) / people, (1 - rho) * E / 5.1 + 0.19 * I
    return -F, F - E / 5.1, rho * E / 5.1 - 0.37 * I, M - leaving * Q, M


def seiqr(t, y, day):
    *changes, M = li(y, smooth(t, 0.8), 0.31, N, 0.165)
    return *changes, 0.18 * y[2] + 0.165 * y[3], M


def seiqr_paper(t, y, day):
    *changes, M = li(y, *((0.8, 0.3) if day < LOCKDOWN else (0.3, 0.7)), sum(y[:5]), 0.16)
    return *changes, 0.06 * y[3], M


def seeded(field, infected, transmitting, size):
    """200 people who transmit, on the growing mode that NumPy finds long before the lockdown."""
    nudged = [np.eye(size)[0] * N + 1e-9 * np.eye(size)[index] for index in infected]
    rates, modes = np.linalg.eig(np.array([field(-500, y, -500) for y in nudged])[:, infected].T)
    y = np.zeros(size)
    y[infected] = modes[:, rates.real.argmax()].real
    y *= 200 / y[transmitting].sum()
    return [N - y.sum(), *y[1:]]


EQUATIONS = {
    "sir": (sir, seeded(sir, [1], [1], 4)),
    "seir-presymptomatic": (presymptomatic, [N - 1, 0, 1, 0, 0]),
    "seir-quarantine": (quarantine, seeded(quarantine, [1, 2], [2], 6)),
    "seiqr": (seiqr, seeded(seiqr, [1, 2, 3], [1, 2, 3], 6)),
    "seiqr-paper": (seiqr_paper, [N, 100, 30, 10, 0, 0]),
}


@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("name", EQUATIONS)
def test_every_named_ordinary_model_matches_scipy(name, strict, assert_paths, float64):
    field, start = EQUATIONS[name]
    path = [np.array(start, dtype=float)]
    for day in range(DAYS):
        y = np.r_[1e5, path[-1][1:]] if (name, day) == ("seiqr-paper", LOCKDOWN) else path[-1]
        path.append(solve_ivp(field, (day, day + 1), y, "DOP853", args=(day,), rtol=1e-12, atol=1e-12).y[:, -1])
    path = np.array(path)

    model = de.named_model(name).set(**({"undetected_after": 0.7} if name == "seiqr-paper" else {}))
    if strict:
        region = Region(*np.array([N, LOCKDOWN, DAYS, 0]), {})
        run = eqx.filter_jit(type(model).run)(
            resolve(model, LOCKDOWN), region, DAYS, Stepping(1, Integrator("Tsit5"), 1000.0, forward_only=True)
        )
    else:
        run = de.simulate(model, DAYS, population=N, lockdown=LOCKDOWN)
    assert_paths(run, path[:, :-1], 1e-7 if strict else 1e-6)
    np.testing.assert_allclose(run.cases, np.diff(path[:, -1], prepend=0), rtol=1e-5)
