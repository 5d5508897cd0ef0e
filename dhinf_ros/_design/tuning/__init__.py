"""Choosing weights, integrators and gains by what the loop does on the fitted and the richer model."""
