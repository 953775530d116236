"""Rows that hold only when a binary says so."""
