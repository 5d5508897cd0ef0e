"""The dhinf command."""
