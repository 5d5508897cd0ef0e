"""CSV files and bags in, aligned transitions out."""
