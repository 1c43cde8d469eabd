"""Forecasts, from a fit or from a network, and their scores."""
