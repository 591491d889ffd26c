# Fit one model to many frames. Arguments: a folder, the call, and an expression for the answer.
# The folder holds train<i>.csv and test<i>.csv. Each result is in out<i>.csv.
call <- parse(text = arguments[2])
answer <- parse(text = arguments[3])
path <- function(name, i) file.path(arguments[1], sprintf("%s%d.csv", name, i))

for (i in seq_along(list.files(arguments[1], "^train")) - 1) {
  data <- read.csv(path("train", i), stringsAsFactors = TRUE)
  test <- read.csv(path("test", i), stringsAsFactors = TRUE)
  start <- Sys.time()
  model <- suppressMessages(suppressWarnings(eval(call)))
  seconds <- as.double(Sys.time() - start, units = "secs")
  found <- eval(answer)
  if (!is.list(found)) found <- list(fit = found, se.fit = NA)
  first <- function(values) as.matrix(values)[, 1]
  write.csv(data.frame(mean = first(found$fit), sd = first(found$se.fit), seconds), path("out", i))
}
