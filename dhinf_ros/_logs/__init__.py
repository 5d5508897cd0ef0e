"""Tables and bags in, a `Log` out."""
