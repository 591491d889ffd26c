"""The mathematics of the models: kernels, grids of cells, bases, priors and linear algebra."""
