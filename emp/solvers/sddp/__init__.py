"""Stochastic dual dynamic programming, for stagewise-independent trees that need never be listed."""
