"""Fast time-varying coefficient models for longitudinal data."""

from lazy_loader import attach_stub as _attach_stub

from vcfast._checkout import built_package_path as _built_package_path

__version__ = "0.1.0"
__path__[:] = _built_package_path(list(__path__))
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
