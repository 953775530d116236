"""SMPS, in and out: a core in MPS format, a time file that cuts it into periods, and a stoch file of outcomes."""
