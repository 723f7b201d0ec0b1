"""Where and how a job runs: the solver, executors, progress and resources."""
