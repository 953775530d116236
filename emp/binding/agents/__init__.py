"""`vi`, `qvi`, `equilibrium`, `bilevel` and the statements that go with them."""
