"""What takes many solves: measures, confidence intervals and sweeps."""
