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
_Counts = dict[str, tuple[Any, int]]  # libraries and their counts of threads, by path


class _Limit:
    """Most limits are process-wide, so the last caller to leave lifts those."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._shared: _Counts = {}

    def enter(self) -> _Counts:
        """Returns the counts that this thread must put back itself."""
        own: _Counts = {}
        with self._lock:
            for library in _controller().lib_controllers:
                count = library.num_threads
                if count not in {1, None} and _set_threads(library, 1):
                    counts = own if _is_per_thread(library) else self._shared
                    counts[library.filepath] = library, count
            self._callers += 1
        return own

    def leave(self, own: _Counts) -> None:
        with self._lock:
            _restore(own)
            self._callers -= 1
            if self._callers <= 0:
                self._callers = 0  # a fork may have forgotten this caller
                _restore(self._shared)

    def forget_other_threads(self) -> None:
        self._lock, self._callers = threading.Lock(), 0
        _THREAD.is_limited = False
        _restore(self._shared)


def _restore(counts: _Counts) -> None:
    while counts:
        library, count = counts.popitem()[1]
        if library.num_threads == 1:  # or else the caller has since chosen another count
            _set_threads(library, count)


def _set_threads(library: Any, count: int) -> bool:
    """Whether it worked, which it does not while another thread is in `threadpool_limits`.

    Threadpoolctl lets only one thread set OpenBLAS's count, until that thread leaves a ``with``
    block. This block limits nothing, and is there to hand that right back at once.
    """
    with _no_libraries().limit():
        library.set_num_threads(count)
    return library.num_threads == count


def _is_per_thread(library: Any) -> bool:
    layer = getattr(library, "threading_layer", None)
    return library.internal_api == "mkl" or (library.internal_api, layer) == ("openblas", "openmp")


@functools.cache
def _no_libraries() -> Any:
    return _controller().select(user_api=[])


def _controller() -> Any:
    return _find_libraries("scipy.linalg" in sys.modules)  # which brings a BLAS of its own


@functools.cache
def _find_libraries(with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _ThreadState(threading.local):
    is_limited = False  # by an outer call, so that an inner one has nothing to do


_LIMIT, _THREAD = _Limit(), _ThreadState()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.forget_other_threads)


def serial_blas(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def limited(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _THREAD.is_limited:
            return function(*args, **kwargs)
        own = _LIMIT.enter()
        try:
            _THREAD.is_limited = True
            return function(*args, **kwargs)
        finally:
            _THREAD.is_limited = False
            _LIMIT.leave(own)

    return limited
