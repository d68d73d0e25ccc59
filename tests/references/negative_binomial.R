# Writes negative_binomial.json from the table on standard input. From the root of the repository:
#   python -m tests.references.table | Rscript tests/references/negative_binomial.R \
#     > tests/references/negative_binomial.json
suppressMessages({library(MASS); library(splines); library(sandwich)})
visits <- read.csv(file("stdin"))
visits$w <- 1 / ave(visits$t, visits$id, FUN = length)
times <- c(0.05, 0.3, 0.62, 0.95)
ends <- range(visits$t)
basis <- function(t) bs(t, knots = ends[1] + diff(ends) * 1:2 / 3, Boundary.knots = ends, intercept = TRUE)
visits$B <- basis(visits$t)
model <- overdispersed ~ 0 + B + B:x2 + x3 + offset(exposure)
control <- glm.control(epsilon = 1e-15, maxit = 200)

numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
rows <- function(x) paste0("[", paste(apply(x, 1, numbers), collapse = ",\n  "), "]")
describe <- function(fit, theta) {
  covariance <- vcovCL(fit, cluster = visits$id, type = "HC0", cadjust = FALSE)
  at <- basis(times)
  blocks <- list(1:6, 8:13)
  curves <- sapply(blocks, function(k) at %*% coef(fit)[k])
  errors <- sapply(blocks, function(k) sqrt(diag(at %*% covariance[k, k] %*% t(at))))
  sprintf('{"theta": %.15g,\n "x3": %.15g,\n "coef": %s,\n "se": %s}',
          theta, coef(fit)[["x3"]], rows(curves), rows(errors))
}
plain <- suppressWarnings(glm.nb(model, visits, control = control))
weighted <- suppressWarnings(glm.nb(model, visits, weights = w, control = control))
given <- glm(model, negative.binomial(0.7), visits, control = control)
cat(sprintf('{"MASS": "%s",\n"observation": %s,\n"subject": %s,\n"given": %s}\n', packageVersion("MASS"),
            describe(plain, plain$theta), describe(weighted, weighted$theta), describe(given, 0.7)))
