"""Handing chunks to joblib, on this machine or on a Dask cluster."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

import joblib
from threadpoolctl import threadpool_limits

from leakkit import __version__
from leakkit.errors import LeakkitError, OptionError
from leakkit.sampling.montecarlo.jobs import Chunk, Job

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60  # to wait for a scheduler and for its first worker: our choice
_latest_job: dict[str, Job] = {}


def compute(job: Job, key: str, numbers: list[int], n_jobs: int | None, scheduler: str | None) -> Iterator[Chunk]:
    """Yield these chunks as they are done. `key` is the same only for the same job."""
    if not numbers:
        return
    try:
        with _cluster(scheduler), threadpool_limits(1, "blas"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # of tasks that an error has made needless
            parallel = joblib.Parallel(
                -1 if scheduler else n_jobs, prefer="threads", batch_size=1, return_as="generator_unordered"
            )
            yield from parallel(joblib.delayed(_chunk)(job, key, number, __version__) for number in numbers)
    finally:
        _latest_job.pop(key, None)


def _chunk(job: Job, key: str, number: int, version: str) -> Chunk:
    if version != __version__:
        raise OptionError(f"A worker has leakkit {__version__}, and this machine has {version}. Install the same.")
    # Each task brings a copy. Keeping the first keeps its network's open EPANET project and factorisation.
    if key not in _latest_job:
        _latest_job.clear()
    return _latest_job.setdefault(key, job).chunk(number)


@contextmanager
def _cluster(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise OptionError("--scheduler (scheduler=) needs Dask. Install leakkit[dask].") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError) as cause:
        raise OptionError(f"No Dask scheduler answers at {scheduler} ({cause}).") from None
    log = logging.getLogger("distributed")
    level = log.level
    try:
        log.setLevel(logging.CRITICAL)
        with client:
            try:
                client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError:
                raise OptionError(f"The Dask scheduler at {scheduler} has no workers.") from None
            with joblib.parallel_config("dask", client=client):
                yield
    except (KilledWorker, CancelledError, OSError) as cause:
        raise LeakkitError(
            f"The cluster at {scheduler} failed ({type(cause).__name__}: {cause}). Chunks already in --out (out=) are "
            "kept; run again to resume."
        ) from None
    finally:
        log.setLevel(level)
