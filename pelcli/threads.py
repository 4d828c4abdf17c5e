"""How many threads BLAS may use."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  # Loads scipy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_blas_thread() -> AbstractContextManager[object]:
    """Run BLAS on one thread, so that sums are taken in the same order on every core count.

    It is also no slower: the products are either small, or limited by the speed of memory.
    """
    return _controller().limit(limits=1, user_api="blas")
