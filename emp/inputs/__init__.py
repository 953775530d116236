"""Model files, scenario tables and SMPS."""
