# Fit one model to many data sets. Arguments: a folder, the call, and the names of x's columns.
# The folder holds train<i>.bin and test<i>.bin, which are doubles in column order.
call <- parse(text = arguments[2])
columns <- arguments[-(1:2)]

read <- function(name, i, names) {
  path <- file.path(arguments[1], sprintf("%s%d.bin", name, i))
  values <- readBin(path, "double", file.size(path) / 8)
  as.data.frame(matrix(values, ncol = length(names), dimnames = list(NULL, names)))
}

for (i in seq_along(list.files(arguments[1], "^train")) - 1) {
  data <- read("train", i, c(columns, "y"))
  test <- read("test", i, columns)
  start <- Sys.time()
  found <- predict(eval(call), test, se.fit = TRUE)
  seconds <- as.double(Sys.time() - start, units = "secs")
  writeBin(as.double(c(seconds, found$fit, found$se.fit)), file.path(arguments[1], sprintf("out%d.bin", i)))
}
