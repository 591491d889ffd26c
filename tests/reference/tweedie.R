# Rscript tests/reference/tweedie.R > tests/reference/tweedie.json
grid <- expand.grid(y = c(0, 1e-6, 0.03, 1, 7, 400), mean = c(0.2, 30),
                    power = c(1.02, 1.3, 1.7, 1.98), dispersion = c(0.01, 0.6, 20))
density <- function(y, mean, power, dispersion) mgcv::ldTweedie(y, mean, power, dispersion)[1]
rows <- with(grid, sprintf("[%g, %g, %g, %g, %.12g]", y, mean, power, dispersion,
                           mapply(density, y, mean, power, dispersion)))
cat("[", paste(rows, collapse = ", "), "]\n", sep = "")
