"""Keeping BLAS on one thread while vcfast works.

Its matrices are small, so BLAS threads gain nothing. They also spin long after each call, on the
cores that the kernels need next, and their number could change the last bit of a result.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Limit:
    """The limit is process-wide, so the last caller to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limiters: dict[bool, Any] = {}

    def __enter__(self) -> None:
        with self._lock:
            with_scipy = "scipy.linalg" in sys.modules  # which brings a BLAS of its own
            if with_scipy not in self._limiters:
                self._limiters[with_scipy] = _libraries(with_scipy).limit(limits=1)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._lift()

    def _lift(self) -> None:
        while self._limiters:
            self._limiters.popitem()[1].restore_original_limits()

    def forget_other_threads(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        self._lift()


@functools.cache
def _libraries(with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.forget_other_threads)


def serial_blas(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def limited(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with _LIMIT:
            return function(*args, **kwargs)

    return limited
