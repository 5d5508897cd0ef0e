"""A node's messages, peers and host."""
