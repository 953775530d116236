"""Solving problems with agents: variational inequalities, equilibria and bilevel programs."""
