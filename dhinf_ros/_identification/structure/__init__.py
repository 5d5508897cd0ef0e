"""What a log says of dead times and memory, and the richer model."""
