"""Mean responses with some covariates fixed, averaged over the others."""
