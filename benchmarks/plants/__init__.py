"""Simulated plants on which a tuned controller is compared with the one that an engineer would otherwise use."""
