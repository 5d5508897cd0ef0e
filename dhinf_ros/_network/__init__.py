"""The validated description of subsystems, graph and weights."""
