"""What a subsystem node does, as plain objects with no I/O."""
