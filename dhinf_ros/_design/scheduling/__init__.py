"""A controller whose gains vary over the range of a signal: shaping it, and proving it."""
