"""Scenario trees, the passes that span scenarios, and the two expansions."""
