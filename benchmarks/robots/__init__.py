"""Robots that move: fleets, an arm and quadrotors, each beside the usual law."""
