"""A log in, the models that it allows out."""
