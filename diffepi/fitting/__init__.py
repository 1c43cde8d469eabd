"""One `fit` for every model: losses, priors, optimisers, batching, uncertainty and saved fits."""
