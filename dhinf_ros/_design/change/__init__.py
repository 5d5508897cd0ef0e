"""Keeping a part of a controller when its network changes."""
