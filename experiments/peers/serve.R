# Run scripts on request, so that R and mgcv load only once. Each line of input is a script's path
# and its `arguments`, between tabs. The reply is "done", or the error's message.
suppressPackageStartupMessages(library(mgcv))
requests <- file("stdin", "r")

while (length(line <- readLines(requests, 1))) {
  words <- strsplit(line, "\t")[[1]]
  reply <- tryCatch({
    capture.output(source(words[1], local = list2env(list(arguments = words[-1]))))
    "done"
  }, error = function(error) gsub("\n", " ", conditionMessage(error)))
  writeLines(reply)
  flush(stdout())
}
