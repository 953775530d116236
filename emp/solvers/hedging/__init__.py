"""Progressive hedging on mpi-sppy. The command line imports this package on every call, so it holds nothing."""
