# Writes mgcv.json from the table on standard input. From the root of the repository:
#   python -m tests.references.table | Rscript tests/references/mgcv.R > tests/references/mgcv.json
suppressMessages(library(mgcv))
visits <- read.csv(file("stdin"))
visits$w <- 1 / ave(visits$t, visits$id, FUN = length)
penalty <- c(0.01, 0.0005, 0.002)
times <- c(0.05, 0.3, 0.62, 0.95)

# mgcv wants distinct knots beyond the range; inside it they span the same cubic splines.
step <- diff(range(visits$t)) / 7
inner <- c(min(visits$t), min(visits$t) + step * 1:6, max(visits$t))
knots <- c(inner[1] - step * 3:1, inner, inner[8] + step * 1:3)
visits$one <- 1
smooths <- lapply(c("one", "x1", "x2"), function(by) {
  spec <- eval(bquote(s(t, by = .(as.name(by)), bs = "bs", k = 10, m = c(3, 2))))
  smoothCon(spec, visits, list(t = knots), absorb.cons = FALSE, scale.penalty = FALSE)[[1]]
})
for (i in 1:3) visits[[paste0("B", i)]] <- smooths[[i]]$X
pens <- lapply(1:3, function(i) list(smooths[[i]]$S[[1]], sp = penalty[i]))
model <- gam(y ~ 0 + B1 + B2 + B3 + x3, data = visits, weights = w,
             paraPen = setNames(pens, paste0("B", 1:3)))

basis <- PredictMat(smooths[[1]], data.frame(t = times, one = 1))
block <- function(i) 10 * (i - 1) + 1:10
curves <- sapply(1:3, function(i) basis %*% coef(model)[block(i)])
errors <- sapply(1:3, function(i) sqrt(diag(basis %*% model$Ve[block(i), block(i)] %*% t(basis))))
edf <- sapply(1:3, function(i) sum(model$edf[block(i)]))

numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
rows <- function(x) paste0("[", paste(apply(x, 1, numbers), collapse = ",\n  "), "]")
cat(sprintf('{"mgcv": "%s",\n "knots": 6,\n "penalty": %s,\n "coef": %s,\n "se_model": %s,\n "edf": %s,\n "x3": %.15g}\n',
            packageVersion("mgcv"), numbers(penalty), rows(curves), rows(errors), numbers(edf),
            coef(model)[["x3"]]))
