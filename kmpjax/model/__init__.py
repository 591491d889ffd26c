"""The mathematics: kernels, the grid of cells, the basis and the priors."""
