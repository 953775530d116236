"""Walks over Pyomo expressions."""
