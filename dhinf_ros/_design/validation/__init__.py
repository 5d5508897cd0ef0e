"""Testing a certified controller against its log."""
