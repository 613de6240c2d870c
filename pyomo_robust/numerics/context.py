"""The settings under which the numerical code runs."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from threading import current_thread, main_thread

import numpy as np
import scipy.linalg  # noqa: F401 (it loads a BLAS, which the controller must see)
from threadpoolctl import ThreadpoolController

from pyomo_robust.numerics.interrupts import interrupts_kept

_controller = cache(ThreadpoolController)


@contextmanager
def numerics() -> Iterator[None]:
    """NaN and overflow pass in silence, since results are checked, and BLAS uses one thread.

    The matrices here are small. On busy cores, threads that wait for one another made them ten
    times slower. The limit is global, so only the main thread sets it. Ctrl-C is not lost.
    """
    is_main = current_thread() is main_thread()
    one_thread = _controller().limit(limits=1, user_api="blas") if is_main else nullcontext()
    with interrupts_kept(), one_thread, np.errstate(all="ignore"):
        yield
