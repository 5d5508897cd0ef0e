"""What runs in each sample, on a node and in a `Runner`."""
