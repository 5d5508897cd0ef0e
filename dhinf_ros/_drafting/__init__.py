"""Logs in, a draft of their network file out."""
