"""Models in, a certified controller out."""
