"""`excitation: auto`: an experiment that finds its own size, pace and length."""
