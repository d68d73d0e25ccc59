"""Fast time-varying coefficient models for longitudinal data."""

from vcfast._checkout import built_package_path as _built_package_path

__path__[:] = _built_package_path(list(__path__))

from vcfast import datasets, kernels
from vcfast._api import fit, fit_arrays, fit_many
from vcfast._config import get_include, show_config
from vcfast._errors import (
    ConvergenceError,
    CorrelationError,
    IdentificationError,
    InputError,
    SeparationError,
    VcfastError,
    VcfastWarning,
)
from vcfast._family import Binomial, Gamma, Gaussian, Poisson
from vcfast._files.read import read_table
from vcfast._gee.correlation import AR1, Exchangeable, Serial, Unstructured
from vcfast._gee.surface import CovarianceSurface
from vcfast._inference.bands import Bonferroni
from vcfast._inference.bootstrap import Bootstrap
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._local.method import LocalPolynomial
from vcfast._many.fits import Fits
from vcfast._result.curves import Contrast
from vcfast._result.fit import Fit, load
from vcfast._result.pooled import Pooled, pool
from vcfast._spline.regression import RegressionSpline
from vcfast._spline.smoothing import SmoothingSpline
from vcfast._step.method import StepSpline

__version__ = "0.1.0"

__all__ = [
    "AR1",
    "Binomial",
    "Bonferroni",
    "Bootstrap",
    "Contrast",
    "ConvergenceError",
    "CorrelationError",
    "CovarianceSurface",
    "Exchangeable",
    "Fit",
    "Fits",
    "Gamma",
    "Gaussian",
    "HypothesisTest",
    "IdentificationError",
    "InputError",
    "LocalPolynomial",
    "Poisson",
    "Pooled",
    "RegressionSpline",
    "SeparationError",
    "Serial",
    "SmoothingSpline",
    "StepSpline",
    "Unstructured",
    "VcfastError",
    "VcfastWarning",
    "datasets",
    "fit",
    "fit_arrays",
    "fit_many",
    "get_include",
    "kernels",
    "load",
    "pool",
    "read_table",
    "show_config",
]
