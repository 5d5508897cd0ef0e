"""A node's cycle from a sample to a command."""
