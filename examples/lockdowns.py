# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Lockdown in 22 regions
#
# The first wave of COVID-19, in the 22 regions that Li et al. (2020) studied. What was R before and after each
# lockdown? Run `diffepi data fetch lockdown22` first.

# %%
import matplotlib.pyplot as plt

import diffepi as de

de.cache_programs()

panel = de.lockdown22()
panel

# %% [markdown]
# ## The model
#
# Case counts show how fast an epidemic grows. To turn that into R takes the timing of the disease, which comes from
# these priors.

# %%
model = de.SEIQR()
model

# %%
ax = model.diagram()

# %% [markdown]
# ## All regions at once

# %%
fit = de.fit(model, panel)
fit

# %%
axes = fit.plot()

# %%
ax = de.plot(fit.summary())

# %% [markdown]
# R fell everywhere but in Singapore. Read the warnings above before quoting a region: where the curve misses the
# counts, the interval means little.
#
# ## What if it had come a week earlier?
#
# Every plot takes `ax=`, so a figure can be laid out for a paper, and saved with `figure.savefig`.

# %%
earlier = de.counterfactual(fit, shift=-7)
regions = ["Germany", "Italy", "New York"]

figure, (above, below) = plt.subplots(2, 3, figsize=(10, 5.5), sharex="col", layout="constrained")
de.plot(fit.reproduction(), regions=regions, ax=above)
de.plot(earlier, regions=regions, ax=below)
print(*earlier.assumptions, sep="\n")

# %% [markdown]
# ## The next two weeks
#
# This model assumes that nothing changes again, so these ranges are too narrow for real use. Given the panel in place
# of the fit, `de.forecast` uses a method that is made for forecasts.

# %%
axes = de.plot(de.forecast(fit, days=14), regions=regions)
