"""Bounds on the open loop."""
