"""Threads and voxel blocks. Work is cut up the same way for any number of threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing import current_process
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from hydiprep.numerics.cores import Cores
from hydiprep.resources import available_cpus

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK_VOXELS = 4096  # larger blocks take more memory, and smaller ones more calls from Python
_WORKING_COPIES = 32  # float32 copies of a block that a fit may hold at once
_allowance: ContextVar[tuple[int, int | None] | None] = ContextVar("allowance", default=None)
_shared: Cores | None = None


def share_cores(cores: Cores) -> None:
    """From now on, let this process start a thread only on one of these that is free."""
    global _shared
    _shared = cores


@contextmanager
def use_resources(threads: int, memory: int | None = None) -> Iterator[None]:
    """Bound what the code inside a ``with`` block uses. Results do not depend on it.

    Parameters
    ----------
    threads : int
        Threads, or processes for DIPY's models. Outside such a block, all granted cores are used.
    memory : int, optional
        Bytes. Fewer threads fit voxels at once if their blocks would take over a tenth of it.

    Returns
    -------
    context manager
        It gives no value. The earlier bounds hold again after the block.

    Examples
    --------
    >>> with use_resources(threads=1):
    ...     parallel_map(abs, [-1, 2])
    [1, 2]
    """
    token = _allowance.set((threads, memory))
    try:
        # Our threads each make their own BLAS calls, so BLAS needs none.
        with threadpool_limits(1):
            yield
    finally:
        _allowance.reset(token)


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return ``[function(item) for item in items]``, worked out on the allowed threads."""
    allowance = _allowance.get()
    if allowance is None:
        with use_resources(available_cpus()):
            return parallel_map(function, items)
    threads, memory = allowance
    if threads == 1:
        return list(map(function, items))
    waiting = deque(enumerate(items))
    results: list[Any] = [None] * len(waiting)

    def work(between: Callable[[], None] = lambda: None) -> None:
        token = _allowance.set((1, memory))
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                between()
                results[number] = function(item)
        finally:
            waiting.clear()  # after an error, nothing more is started
            _allowance.reset(token)

    def recruit() -> None:
        """Start a helper on each core that is free by now."""
        while waiting and len(helpers) < threads - 1 and (not _shared or _shared.take()):
            helpers.append(pool.submit(work))
            if cores := _shared:
                helpers[-1].add_done_callback(lambda _: cores.give_back())

    helpers: list[Future[None]] = []
    with ThreadPoolExecutor(threads - 1) as pool:
        work(recruit)
    for helper in helpers:
        helper.result()
    return results


def parallel_stream(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `parallel_map`, but yield the results in order, with only a few worked out ahead."""
    threads, memory = _allowance.get() or (available_cpus(), None)
    ahead: deque[Future[Result]] = deque()
    with (
        threadpool_limits(1),
        ThreadPoolExecutor(threads, initializer=_allowance.set, initargs=((1, memory),)) as pool,
    ):
        for item in items:
            ahead.append(pool.submit(function, item))
            if len(ahead) > threads + 1:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def process_map(function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """As `parallel_map`, but in processes: for Python code, which threads cannot share out."""
    # Unlike the standard pool, it sends lambdas, and does not run the user's script again.
    from joblib.externals.loky import ProcessPoolExecutor

    workers = min((_allowance.get() or (available_cpus(),))[0], len(items))
    if workers <= 1 or current_process().daemon:  # a daemon may have no children
        with threadpool_limits(1):
            return list(map(function, items))
    one_thread = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL")}
    with ProcessPoolExecutor(workers, env=one_thread) as pool:
        return list(pool.map(function, items))


def for_each_block(
    function: Callable[[slice], Result], n_voxels: int, n_volumes: int
) -> list[Result]:
    """Call a function on each block of voxels, on as many threads as a tenth of the memory holds.

    The blocks are always the same, because BLAS rounds differently in a block of another size.
    """
    threads, memory = _allowance.get() or (available_cpus(), None)
    if memory:
        block_bytes = _WORKING_COPIES * 4 * _BLOCK_VOXELS * n_volumes
        threads = max(1, min(threads, memory // (10 * block_bytes)))
    blocks = [slice(start, start + _BLOCK_VOXELS) for start in range(0, n_voxels, _BLOCK_VOXELS)]
    with use_resources(threads, memory):
        return parallel_map(function, blocks)
