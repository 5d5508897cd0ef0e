"""One design for one structure: solved, and certified."""
