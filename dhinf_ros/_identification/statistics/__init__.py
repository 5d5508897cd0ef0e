"""Regressions and tests that know nothing of networks."""
