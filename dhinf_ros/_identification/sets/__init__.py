"""The consistency set of one structure, under each noise model."""
