"""Run replications, sweeps and Benders subproblems on Dask workers."""
