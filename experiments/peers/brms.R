# Fit a model at brms's defaults. Arguments: a folder, the family, and the curves' columns.
# The folder holds data.csv and grid.csv, and gets the predictor's draws on that grid.
suppressPackageStartupMessages(library(brms))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], name)
if (!nzchar(system.file("include", package = "BH"))) rstan::rstan_options(boost_lib = "/usr/include")

formula <- reformulate(sprintf("s(%s, k=20)", arguments[-(1:2)]), "y")
family <- sub("binomial", "bernoulli", arguments[2])
model <- brm(
  formula, read.csv(path("data.csv")), family,
  cores = parallel::detectCores(), seed = 0, refresh = 0
)
writeBin(c(t(posterior_linpred(model, newdata = read.csv(path("grid.csv"))))), path("draws.bin"))
