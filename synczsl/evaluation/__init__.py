"""Metrics and the class hierarchy."""
