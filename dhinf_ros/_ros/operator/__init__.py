"""Talking to a running network from a terminal."""
