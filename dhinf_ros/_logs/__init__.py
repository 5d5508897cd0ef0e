"""Tables and bags in, aligned transitions out."""
