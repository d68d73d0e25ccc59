# The public names. Each is imported from here when it is first used.

from . import datasets, kernels
from ._api.config import get_include, show_config
from ._api.fitting import fit, fit_arrays, fit_many
from ._api.scanning import scan
from ._estimators.gee.correlation import AR1, Exchangeable, Serial, Unstructured
from ._estimators.gee.surface import CovarianceSurface
from ._estimators.local.method import LocalPolynomial
from ._estimators.mixed.model import Mixed
from ._estimators.spline.regression import RegressionSpline
from ._estimators.spline.smoothing import SmoothingSpline
from ._estimators.step.method import StepSpline
from ._families.binomial import Binomial
from ._families.gamma import Gamma
from ._families.gaussian import Gaussian
from ._families.negative_binomial import NegativeBinomial
from ._families.poisson import Poisson
from ._files.read import read_table
from ._inference.bands import Bonferroni
from ._inference.bootstrap import Bootstrap
from ._inference.hypotheses import HypothesisTest
from ._many.fits import Fits
from ._result.contrast import Contrast
from ._result.fit import Fit, load
from ._result.means import Means
from ._result.pooled import Pooled, pool
from ._scan.result import Scan
from ._support.errors import (
    ConvergenceError,
    CorrelationError,
    IdentificationError,
    InputError,
    SeparationError,
    VcfastError,
    VcfastWarning,
)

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
    "Means",
    "Mixed",
    "NegativeBinomial",
    "Poisson",
    "Pooled",
    "RegressionSpline",
    "Scan",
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
    "scan",
    "show_config",
]
