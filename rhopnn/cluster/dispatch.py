"""Starts or joins a Dask cluster, and keeps each of its workers on one scene at a time."""

import asyncio
import logging
import os
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Future, Nanny, Scheduler, SpecCluster, get_worker, wait

from rhopnn_runtime.cuda.gpu import gpu_count
from rhopnn_runtime.errors import InputError, RhopnnError, UnavailableError, warn
from rhopnn_runtime.system import usable_threads

_CORES_PER_WORKER, _MOST_DEATHS = 8, 4
_CONNECT_SECONDS, _IDLE_SECONDS, _NEW_WORKER_SECONDS, _RESTART_SECONDS = 15, 300, 2, 120
_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}


@contextmanager
def connect(
    scheduler: str | None, workers: int | None, device: str, scenes: int
) -> Iterator[Client]:
    with ExitStack() as stack:
        if scheduler is None:
            # Dask would hold every worker to one thread, and trim its heap at every free.
            stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": {}}))
            target = stack.enter_context(_local_cluster(workers, device, scenes))
        try:
            client = Client(scheduler or target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: cannot connect ({error}); "
                "check the address, and that the scheduler runs"
            ) from error
        yield stack.enter_context(client)


def _local_cluster(workers: int | None, device: str, scenes: int) -> SpecCluster:
    gpus: list[str] = []
    if device in ("auto", "cuda"):
        with suppress(UnavailableError):
            count, visible = gpu_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
            gpus = visible.split(",")[:count] if visible else list(map(str, range(count)))
    usual = 1 if device.startswith("cuda") else max(usable_threads() // _CORES_PER_WORKER, 1)
    count = min(workers or len(gpus) or usual, scenes)
    specs = {}
    for index in range(count):
        variables = {"OMP_NUM_THREADS": str(max(usable_threads() // count, 1))}
        if gpus:
            variables["CUDA_VISIBLE_DEVICES"] = gpus[index % len(gpus)]
        options = {
            "nthreads": 1,
            "memory_limit": 0,
            "env": variables,
            "silence_logs": logging.ERROR,
        }
        specs[index] = {"cls": Nanny, "options": _LOOPBACK | options}
    scheduler = {"cls": Scheduler, "options": _LOOPBACK | {"port": 0}}
    return SpecCluster(specs, scheduler, silence_logs=logging.ERROR)


def dispatch(
    client: Client, work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yields each task with its result, or with the exception if its workers kept dying.

    Each goes to an idle worker, and to another if that one dies. `work` returns its
    result, and whether it has spoilt its worker, which is then replaced.
    """
    waiting = deque(tasks)
    running: dict[Future, tuple[str, tuple[Any, ...]]] = {}
    deaths = Counter[int]()  # by the id of the task
    while waiting or running:
        try:
            client.wait_for_workers(1, _IDLE_SECONDS)
        except (TimeoutError, asyncio.TimeoutError):
            raise RhopnnError(
                f"the cluster has had no workers for {_IDLE_SECONDS} s; rerun to continue"
            ) from None
        alive = set(client.nthreads())
        # Tasks are moved here, since the scheduler gives none to a worker that joins later.
        for future, (worker, task) in list(running.items()):
            if worker not in alive and not future.done():
                del running[future]
                future.cancel()
                deaths[id(task)] += 1
                if deaths[id(task)] < _MOST_DEATHS:
                    waiting.appendleft(task)
                else:
                    yield task, RhopnnError(f"its worker died {_MOST_DEATHS} times")
        for worker in sorted(alive - {worker for worker, _ in running.values()}):
            if waiting and len(running) < len(alive):
                task = waiting.popleft()
                future = client.submit(_on_a_worker, work, task, workers=[worker], pure=False)
                running[future] = worker, task
        # Wakes when a scene ends, and now and then to give work to workers that have joined.
        with (
            suppress(TimeoutError, asyncio.TimeoutError, asyncio.CancelledError),
            client.as_current(),
        ):
            wait(list(running), _NEW_WORKER_SECONDS, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            try:
                result, spoilt = future.result()
            except (Exception, asyncio.CancelledError) as error:
                result, spoilt = error, None
            task = running.pop(future)[1]
            future.release()  # or the scheduler would compute it again when its worker goes
            if spoilt:
                _replace(client, spoilt)
            yield task, result


def _on_a_worker(work: Callable[..., Any], task: tuple[Any, ...]) -> tuple[Any, str | None]:
    result, is_spoilt = work(*task)
    return result, get_worker().address if is_spoilt else None


def _replace(client: Client, worker: str) -> None:
    """Its nanny starts a new process. A worker that has no nanny can only be sent away."""
    try:
        client.restart_workers([worker], timeout=_RESTART_SECONDS)
    except Exception:  # no nanny, or one that does not answer
        warn(f"the worker {worker} has lost its GPU and cannot be restarted, so it was closed")
        client.retire_workers([worker], close_workers=True)
