"""Tables of every format, and which of their columns holds which signal."""
