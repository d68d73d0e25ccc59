# Writes emmeans.json from the table on standard input. From the root of the repository:
#   python -m tests.references.table | Rscript tests/references/emmeans.R > tests/references/emmeans.json
suppressMessages(library(emmeans))
visits <- read.csv(file("stdin"))
visits$arm <- factor(ifelse(visits$x1 == 1, "drug", "placebo"))
basis <- function(t) splines::bs(t, knots = 3.5, Boundary.knots = c(0, 7))
models <- list(
  gaussian = list("y", gaussian()),
  logit = list("binary", binomial()),
  probit = list("binary", binomial("probit")),
  cloglog = list("binary", binomial("cloglog")),
  poisson = list("count", poisson()),
  inverse = list("positive", Gamma("inverse"))
)

# The means are averaged over this grid of covariates, after the inverse link.
covariates <- list(x2 = c(-1, 0.3, 1.2), x3 = c(-0.5, 0.8))
steps <- seq(1, 6, length.out = 201)
simpson <- c(1, rep(c(4, 2), 99), 4, 1) / 600

numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
entry <- function(name, found) {
  found <- as.data.frame(summary(found, infer = FALSE))
  estimate <- found[[which(names(found) == "SE") - 1]]
  sprintf('"%s": {"estimate": %s, "se": %s}', name, numbers(estimate), numbers(found$SE))
}
entries <- c()
for (name in names(models)) {
  formula <- as.formula(paste(models[[name]][[1]], "~ basis(visit) * arm * x2 + exp(x3 / 2)"))
  fit <- glm(formula, models[[name]][[2]], visits, control = list(epsilon = 1e-14, maxit = 100))
  robust <- sandwich::vcovCL(fit, cluster = visits$id, type = "HC0", cadjust = FALSE)
  grid <- function(times) ref_grid(fit, at = c(list(visit = times), covariates), vcov. = robust)
  means <- function(grid) suppressMessages(emmeans(grid, ~ visit | arm))
  response <- means(regrid(grid(c(0, 2, 5, 7))))
  dense <- pairs(means(regrid(grid(steps))), by = "visit")
  entries <- c(entries, sprintf('"%s": {\n  %s}', name, paste(
    entry("link", means(grid(c(0, 2, 5, 7)))),
    entry("means", response),
    entry("difference", pairs(response, by = "visit")),
    entry("average", contrast(dense, list(average = simpson), by = NULL)),
    entry("change", contrast(dense, list(change = c(-1, rep(0, 199), 1)), by = NULL)),
    entry("log ratio", pairs(regrid(response, "log"), by = "visit")),
    sep = ",\n  ")))
}
cat(sprintf('{"emmeans": "%s",\n %s}\n', packageVersion("emmeans"), paste(entries, collapse = ",\n ")))
