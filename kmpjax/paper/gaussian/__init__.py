"""The Gaussian law of xi and beta: compression, tiles, the normal equations and their solvers."""
