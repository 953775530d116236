"""Scenario tables: each source becomes a `Grid` of cells, and `layout` makes a `Table` of numbers from that."""
