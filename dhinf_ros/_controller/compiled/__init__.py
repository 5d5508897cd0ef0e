"""A controller set up for running: all that can be worked out before its first sample, as records of arrays."""
