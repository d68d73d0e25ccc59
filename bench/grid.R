# Times mgcv's discretised bam with 16 basis functions a curve. Arguments: a family, the number of
# curves, a limit in seconds, the threads, and then files of doubles, column by column.
# Prints each file's least time: Inf if it was stopped at the limit, and NaN if bam failed.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
covariates <- sprintf("x%d", seq_len(as.integer(arguments[2]) - 1))
limit <- as.numeric(arguments[3])
threads <- as.integer(arguments[4])
# On one thread the processor's time is the clock, so that other work on the machine matters less.
clock <- function() if (threads == 1) sum(proc.time()[1:2]) else as.numeric(Sys.time())
model_of <- function(covariates) {
  reformulate(c('s(t, bs = "cr", k = 16)', sprintf('s(t, by = %s, bs = "cr", k = 16)', covariates)), "y")
}
seconds <- function(model, visits) {
  start <- clock()
  if (threads == 1) setTimeLimit(cpu = limit) else setTimeLimit(elapsed = limit)
  fit <- try(suppressWarnings(bam(model, arguments[1], visits, discrete = TRUE, nthreads = threads)), TRUE)
  setTimeLimit()
  spent <- clock() - start
  if (!inherits(fit, "try-error")) spent else if (spent >= 0.99 * limit) Inf else NaN
}
for (path in arguments[-(1:4)]) {
  values <- readBin(path, "double", file.size(path) / 8)
  visits <- as.data.frame(matrix(values, ncol = length(covariates) + 2))
  names(visits) <- c("t", covariates, "y")
  invisible(seconds(model_of(head(covariates, 1)), head(visits, 300)))
  times <- seconds(model_of(covariates), visits)
  while (isTRUE(sum(times) < 0.6) && length(times) < 5) {
    times <- c(times, seconds(model_of(covariates), visits))
  }
  cat(min(times), "")
}
