"""Watching a running loop: its bands, and whether the plant is still the one that was logged."""
