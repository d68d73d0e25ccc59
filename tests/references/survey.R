# Writes survey.json from the table on standard input. From the root of the repository:
#   python -m tests.references.table | Rscript tests/references/survey.R > tests/references/survey.json
suppressMessages(library(survey))
visits <- read.csv(file("stdin"))
visits$site <- floor(sqrt(3 * visits$id))  # 30 clusters of unequal sizes
visits$region <- visits$site %% 7
visits$unit <- visits$site %/% 7           # labels that repeat from region to region
visits$w <- 1 + visits$id %% 4
visits$inside <- visits$x2 > -0.5 & visits$site %% 11 != 3  # three clusters lie outside
basis <- function(t) splines::splineDesign(c(0, 0, 0, 0, 3.5, 7, 7, 7, 7), t)
B <- basis(visits$visit)
visits$X <- cbind(B, B * visits$x2, visits$x3)
at <- basis(c(0, 2, 5, 7))
report <- rbind(cbind(at, 0 * at, 0), cbind(0 * at, at, 0), c(rep(0, 10), 1))

numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
entry <- function(name, fit, covariance) {
  errors <- sqrt(diag(report %*% as.matrix(covariance) %*% t(report)))
  sprintf('"%s": {\n  "estimate": %s,\n  "se": %s}', name, numbers(report %*% coef(fit)), numbers(errors))
}
nested <- svydesign(~unit, strata = ~region, weights = ~w, data = visits, nest = TRUE)
designs <- list(
  nested = nested,
  domain = subset(nested, inside),
  subjects = svydesign(~id, strata = ~region, weights = ~w, data = visits)
)
models <- list(gaussian = list(y ~ 0 + X, gaussian()), binomial = list(binary ~ 0 + X, quasibinomial()))
entries <- c()
for (family in names(models)) for (name in names(designs)) {
  fit <- svyglm(models[[family]][[1]], designs[[name]], family = models[[family]][[2]],
                control = list(epsilon = 1e-14, maxit = 100))
  entries <- c(entries, entry(paste(family, name), fit, vcov(fit)))
}
fit <- lm(y ~ 0 + X, visits)
for (type in c("CR0", "CR3"))
  entries <- c(entries, entry(type, fit, clubSandwich::vcovCR(fit, visits$site, type)))
cat(sprintf('{"survey": "%s", "clubSandwich": "%s",\n %s}\n', packageVersion("survey"),
            packageVersion("clubSandwich"), paste(entries, collapse = ",\n ")))
