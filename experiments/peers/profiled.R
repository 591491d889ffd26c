# A single-index model by mgcv, with the direction profiled out by nlm. The search starts from least
# squares, first with no penalty and then by maximum likelihood, as mgcv's help page on such models
# advises. The script's value is a function from a frame to a function that predicts.
function(data) {
  x <- as.matrix(data[names(data) != "y"])
  start <- coef(lm(data$y ~ x))[-1]
  pivot <- which.max(abs(start))
  direction <- function(free) {
    whole <- append(free, 1, pivot - 1)
    whole / sqrt(sum(whole^2))
  }
  curve <- function(free, k, fixed) {
    rows <- data.frame(y = data$y, u = drop(x %*% direction(free)))
    gam(y ~ s(u, bs = "cr", k = k, fx = fixed), data = rows, method = if (fixed) "GCV.Cp" else "ML")
  }
  search <- function(free, k, fixed, most) {
    score <- function(free) curve(free, k, fixed)$gcv.ubre
    nlm(score, free, gradtol = 1e-4, steptol = 1e-4, stepmax = 2, iterlim = most)$estimate
  }
  free <- search(search(start[-pivot] / start[pivot], 5, TRUE, 20), 20, FALSE, 20)
  model <- curve(free, 20, FALSE)
  function(new) predict(model, data.frame(u = drop(as.matrix(new) %*% direction(free))))
}
