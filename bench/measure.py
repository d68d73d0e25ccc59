"""Timing side by side, and peak memory."""

import ctypes
import math
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path

# Long enough for one contender's idle BLAS threads to stop spinning before the next starts.
REST_SECONDS = 0.3


def best_times(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The least time of each call. They take turns, so that noise falls on all alike."""
    best = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(REST_SECONDS)
            start = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_bytes(call: Callable[[], object]) -> float:
    """How far the call raises resident memory above its level before. NaN without glibc Linux."""
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the call could hide in memory freed earlier
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return math.nan
    before = _status_bytes("VmRSS")
    call()
    return _status_bytes("VmHWM") - before


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])
