# Fit one model to many frames. Arguments: a folder, and the call.
# The folder holds train<i>.csv and test<i>.csv. Each result is in out<i>.csv.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
call <- parse(text = arguments[2])
path <- function(name, i) file.path(arguments[1], sprintf("%s%d.csv", name, i))

for (i in seq_along(list.files(arguments[1], "^train")) - 1) {
  data <- read.csv(path("train", i), stringsAsFactors = TRUE)
  test <- read.csv(path("test", i), stringsAsFactors = TRUE)
  start <- Sys.time()
  model <- eval(call)
  seconds <- as.double(Sys.time() - start, units = "secs")
  found <- predict(model, test, se.fit = TRUE)
  first <- function(values) as.matrix(values)[, 1]
  write.csv(data.frame(mean = first(found$fit), sd = first(found$se.fit), seconds), path("out", i))
}
