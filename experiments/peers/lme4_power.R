# The power of MASS's epilepsy trial by a loop over glmer. Arguments: the formula, the replicates,
# and the numbers of subjects. It prints the power at each size, and then the loop's seconds.
suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
formula <- as.formula(arguments[1])
model <- glmer(formula, MASS::epil, poisson)
means <- predict(model, re.form = NA)
subjects <- split(seq_along(means), MASS::epil$subject)

found <- function(size) {
  chosen <- sample(subjects, size, replace = TRUE)
  data <- MASS::epil[unlist(chosen), ]
  data$subject <- rep(seq_len(size), lengths(chosen))
  effects <- rnorm(size, 0, getME(model, "theta"))
  data$y <- rpois(nrow(data), exp(means[unlist(chosen)] + effects[data$subject]))
  fit <- suppressMessages(suppressWarnings(glmer(formula, data, poisson)))
  abs(fixef(fit)["trtprogabide"]) > qnorm(0.975) * sqrt(vcov(fit)["trtprogabide", "trtprogabide"])
}

set.seed(0)
start <- Sys.time()
powers <- sapply(as.integer(arguments[-(1:2)]), function(size) mean(replicate(as.integer(arguments[2]), found(size))))
cat(powers, as.double(Sys.time() - start, units = "secs"))
