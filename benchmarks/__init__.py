"""Benchmarks. `make bench` runs them all; docs/comparisons.md and docs/performance.md have the figures."""
