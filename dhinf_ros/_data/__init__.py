"""Logged signals on one clock, as every later step takes them."""
