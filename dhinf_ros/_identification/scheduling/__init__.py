"""Plants whose dynamics vary with a signal: finding that signal, and fitting a model over its range."""
