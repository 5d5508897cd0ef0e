"""Which designs are tried, in which order, and which one wins."""
