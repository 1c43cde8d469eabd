"""Epidemic models as Equinox modules. They know nothing of optimisers, files or plots."""
