# Writes geepack.json from the table on standard input. From the root of the repository:
#   python -m tests.references.table | Rscript tests/references/geepack.R > tests/references/geepack.json
suppressMessages(library(geepack))
visits <- read.csv(file("stdin"))
visits <- visits[order(visits$id, visits$visit), ]
basis <- function(t) splines::splineDesign(c(0, 0, 0, 0, 3.5, 7, 7, 7, 7), t)
B <- basis(visits$visit)
X <- cbind(B, B * visits$x2, visits$x3)
at <- basis(c(0, 2, 5, 7))
report <- rbind(cbind(at, 0 * at, 0), cbind(0 * at, at, 0), c(rep(0, 10), 1))

models <- list(
  gaussian = list(y ~ 0 + X, gaussian()),
  logit = list(binary ~ 0 + X, binomial()),
  probit = list(binary ~ 0 + X, binomial("probit")),
  cloglog = list(binary ~ 0 + X, binomial("cloglog")),
  poisson = list(count ~ 0 + X + offset(exposure), poisson()),
  gamma = list(positive ~ 0 + X, Gamma("log")),
  inverse = list(positive ~ 0 + X, Gamma("inverse"))
)

# geepack's own unstructured option cannot skip visits, so each pair's parameter is spelt out.
pairs <- t(combn(0:7, 2))
label <- function(p) paste(p[, 1], p[, 2])
seen <- unlist(lapply(split(visits$visit, visits$id), function(v) label(t(combn(v, 2)))))
by_pair <- 1 * outer(seen, label(pairs), "==")

numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ", "), "]")
entries <- c()
for (name in names(models)) for (structure in c("independence", "exchangeable", "ar1", "unstructured")) {
  user <- structure == "unstructured"
  fit <- geeglm(models[[name]][[1]], models[[name]][[2]], visits, id = id,
                waves = if (user) ave(visit, id, FUN = seq_along) else visit + 1,
                corstr = if (user) "userdefined" else structure, zcor = if (user) by_pair,
                control = geese.control(epsilon = 1e-12, maxit = 200))
  entries <- c(entries, sprintf(
    '"%s %s": {\n  "estimate": %s,\n  "se": %s,\n  "alpha": %s}', name, structure,
    numbers(report %*% coef(fit)), numbers(sqrt(diag(report %*% vcov(fit) %*% t(report)))),
    numbers(fit$geese$alpha)))
}
cat(sprintf('{"geepack": "%s",\n %s}\n', packageVersion("geepack"), paste(entries, collapse = ",\n ")))
