"""Changing a network while it is under control."""
