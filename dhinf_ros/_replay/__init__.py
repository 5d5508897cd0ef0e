"""Checking a recorded run against itself."""
