# Times geepack's exchangeable fit with 10 knots. Argument: a file of doubles, column by column.
# Prints the cost, then the coefficients and their sandwich covariance.
suppressMessages(library(geepack))
source("measure.R")
path <- commandArgs(TRUE)[1]
v <- as.data.frame(matrix(readBin(path, "double", file.size(path) / 8), ncol = 6))
names(v) <- c("id", "t", "x1", "x2", "x3", "y")
cost <- measure({
  knots <- c(rep(min(v$t), 3), seq(min(v$t), max(v$t), length.out = 12), rep(max(v$t), 3))
  B <- splines::splineDesign(knots, v$t)
  X <- cbind(B, B * v$x1, B * v$x2, B * v$x3)
  colnames(X) <- seq_len(ncol(X))
  fit <- geese.fit(X, v$y, v$id, corstr = "exchangeable")
})
cat(sprintf("%.12g", c(cost, fit$beta, fit$vbeta)))
