"""Where the outputs should be, and the inputs that take them there."""
