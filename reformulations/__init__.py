"""Rewrites of Pyomo models by typed specs. It knows no files, text or solvers, and none of it is public API."""

__all__: list[str] = []
