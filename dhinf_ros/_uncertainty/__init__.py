"""Transitions and a noise model in, a consistency set out."""
