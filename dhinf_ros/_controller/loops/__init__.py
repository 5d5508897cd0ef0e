"""A controller around a model of its plant."""
