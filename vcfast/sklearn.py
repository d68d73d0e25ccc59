"""A scikit-learn regressor. It needs the extra ``sklearn``."""

from vcfast._regressor import VaryingCoefficientRegressor

__all__ = ["VaryingCoefficientRegressor"]
