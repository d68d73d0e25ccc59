"""What compiled extensions import. In Cython, ``cimport vcfast.capi`` declares the functions."""

from vcfast._core import kernels as _kernels

__all__ = ["TABLE", "VERSION"]

TABLE = _kernels.CAPSULE
VERSION = _kernels.API_VERSION
