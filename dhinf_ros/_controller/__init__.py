"""Theta, its step, its file and its certificate."""
