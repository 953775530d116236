"""Statements and a model to specs."""
