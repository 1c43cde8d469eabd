"""How a side of a benchmark reports to `benchmark.py`."""

import json
import time
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def report(work: Callable[[], Result], quality: Callable[[Result], dict[str, Any]]) -> None:
    """Time the work, but not the judging of its quality."""
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    seconds = time.perf_counter() - wall
    print(json.dumps({"seconds": seconds, "cores": (time.process_time() - processor) / seconds} | quality(result)))
