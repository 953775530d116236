"""Choosing a method and a solver, one adapter for each, and decomposition."""
