"""True plants and closed loops."""
