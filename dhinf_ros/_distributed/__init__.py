"""The graph of subsystems, and how the processes that host them agree."""
