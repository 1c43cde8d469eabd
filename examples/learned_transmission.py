# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Learning β from mobility, with your own network
#
# How does transmission depend on mobility? A network can learn that from many regions at once, through the differential
# equations. To see whether it gets the right answer, this starts from epidemics whose true response is known.

# %%
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import diffepi as de

de.cache_programs()


def true_response(mobility):
    return 0.25 + 0.75 * jax.nn.sigmoid(12 * (mobility - 0.65)) / jax.nn.sigmoid(12 * 0.35)


class TrueCurve(de.Curve):
    covariates = ("mobility",)

    def __call__(self, now):
        return 0.45 * true_response(now.covariate("mobility"))


# %% [markdown]
# ## Eight regions
#
# In each, mobility falls on a different day and by a different amount, and then recovers. The reports are noisy.

# %%
random = np.random.default_rng(0)
days = np.arange(91)
start = random.uniform(15, 25, (8, 1))
depth = random.uniform(0.5, 0.75, (8, 1))
mobility = 1 - depth * np.clip((days - start) / 14, 0, 1) + 0.3 * np.clip((days - 55) / 35, 0, 1)

truth = de.SIR(TrueCurve(), recovery_rate=0.2, initial_infectious=50.0)
expected = np.array([de.simulate(truth, 90, population=1e7, covariates={"mobility": m}).cases for m in mobility])
counts = random.negative_binomial(50, 50 / (50 + expected[:, 1:]))

names = [f"Region {number}" for number in range(1, 9)]
dates = pd.date_range("2020-03-01", periods=90)
panel = de.Panel.from_daily(names, dates, counts, 1e7, covariates={"mobility": mobility[:, 1:]}, simulated=True)
ax = de.plot(panel)

# %% [markdown]
# ## Your network
#
# Any Equinox module will do that takes a vector of covariates and gives one number. `Learned` standardises the
# covariates, and reads the output as the change in log β from normal mobility. All regions share the network, and each
# keeps its own level of β.

# %%
network = eqx.nn.MLP(1, "scalar", width_size=6, depth=1, activation=jnp.tanh, key=jax.random.key(0))
model = de.SIR(de.Learned("mobility", network=network), recovery_rate=0.2)
model

# %%
fit = de.fit(model, panel)
fit

# %%
response = fit.response()
ax = de.plot(response)
ax.plot(response["value"], true_response(response["value"].to_numpy()), "k--", label="truth")
legend = ax.legend(frameon=False)

# %% [markdown]
# The band assumes that the model is right, as it is here. With real data, give `refits=12` to `de.fit` for a band that
# also allows for differences between regions.
#
# ## Is it better than a simple curve?
#
# Compare it with a power of mobility, whose exponent is fitted. A lower AIC is better.

# %%
power = de.MobilityPower("mobility", exponent=de.Free(2.0, bounds=(0, 5), scope="shared"))
simple = de.fit(de.SIR(power, recovery_rate=0.2), panel)
de.compare({"network": fit, "power": simple})[["fit", "log_likelihood", "parameters", "delta_aic"]]

# %% [markdown]
# On real data a learned curve is an association, and not a cause: it takes the credit for whatever else changed with
# mobility. The manual's page on joint fits has the result for 26 countries.
