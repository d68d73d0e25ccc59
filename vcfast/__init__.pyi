# The public names. Each is imported from here when it is first used.

from . import datasets, kernels
from ._api import fit, fit_arrays, fit_many
from ._config import get_include, show_config
from ._errors import (
    ConvergenceError,
    CorrelationError,
    IdentificationError,
    InputError,
    SeparationError,
    VcfastError,
    VcfastWarning,
)
from ._family import Binomial, Gamma, Gaussian, Poisson
from ._files.read import read_table
from ._gee.correlation import AR1, Exchangeable, Serial, Unstructured
from ._gee.surface import CovarianceSurface
from ._inference.bands import Bonferroni
from ._inference.bootstrap import Bootstrap
from ._inference.hypotheses import HypothesisTest
from ._local.method import LocalPolynomial
from ._many.fits import Fits
from ._result.curves import Contrast
from ._result.fit import Fit, load
from ._result.pooled import Pooled, pool
from ._spline.regression import RegressionSpline
from ._spline.smoothing import SmoothingSpline
from ._step.method import StepSpline

__version__: str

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
