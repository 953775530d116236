"""Mixed complementarity problems: find x in a box with F(x) >= 0 at lower bounds, <= 0 at upper ones, and 0 between."""
