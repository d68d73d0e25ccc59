# Times mgcv's discretised bam on a cohort. Arguments: a file of doubles, column by column, and
# a family.
# Prints the cost, then the four curves at 100 times.
suppressMessages(library(mgcv))
source("measure.R")
path <- commandArgs(TRUE)[1]
visits <- as.data.frame(matrix(readBin(path, "double", file.size(path) / 8), ncol = 5))
names(visits) <- c("t", "x1", "x2", "x3", "y")
model <- y ~ s(t, bs = "cr", k = 20) + s(t, by = x1, bs = "cr", k = 20) +
  s(t, by = x2, bs = "cr", k = 20) + s(t, by = x3, bs = "cr", k = 20)
run <- function(rows) bam(model, commandArgs(TRUE)[2], rows, discrete = TRUE, nthreads = 2)
invisible(run(head(visits, 5000)))
cost <- measure(fit <- run(visits))

t <- seq(min(visits$t), max(visits$t), length.out = 100)
at <- function(x1 = 0, x2 = 0, x3 = 0) predict(fit, data.frame(t, x1, x2, x3), discrete = FALSE)
cat(sprintf("%.12g", c(cost, at(), at(x1 = 1) - at(), at(x2 = 1) - at(), at(x3 = 1) - at())))
