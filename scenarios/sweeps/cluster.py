"""Running a sweep on a Dask cluster, whose workers share no disk with the client."""

import itertools
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from importlib.metadata import version
from typing import Any, cast

import distributed
from distributed.comm import get_address_host_port

from ...core.compiler import this_platform
from ...core.errors import InputError
from ...core.progress import notices
from ..cosim.isolation import Child
from .job import Job, Outcome, Run, perform

_CONNECT_S = 5.0
_WAIT_FOR_WORKERS_S = 600.0
_IDLE_S = 5.0
_POLL_S = 1.0
#: Enough to keep a thread busy, and few enough that the client's memory stays flat.
_TASKS_A_THREAD = 3


def _require_version(worker: str, theirs: object, ours: str) -> None:
    if theirs != ours:
        has = f"socfmu {theirs}" if isinstance(theirs, str) else "no socfmu"
        raise InputError(f"The worker {worker} has {has}. Install socfmu[cluster] {ours} there too.")


class _Station(distributed.WorkerPlugin):
    """The job on each worker, also on one that joins later, and the child processes that run it there."""

    def __init__(self, job: Job) -> None:
        self.job, self.client_version = job, version("socfmu")

    def setup(self, worker: Any) -> None:
        self._address, self._version = worker.address, version("socfmu")
        self._idle: dict[Child, float] = {}
        self._children: set[Child] = set()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._end_idle_children, daemon=True).start()

    def teardown(self, worker: Any) -> None:
        self._closed.set()
        for child in list(self._children):
            child.close()

    def _end_idle_children(self) -> None:
        # A client that is killed never asks for the teardown.
        while not self._closed.wait(_POLL_S):
            with self._lock:
                for child, since in self._idle.items():
                    if time.monotonic() - since > _IDLE_S:
                        child.stop()

    def outcomes(self, runs: list[Run]) -> list[Outcome]:
        # A worker that has just joined may get a task before the client has looked at it.
        _require_version(self._address, self._version, self.client_version)
        with self._lock:
            child = self._idle.popitem()[0] if self._idle else Child()
            self._children.add(child)
        try:
            return list(perform(self.job, runs, child))
        finally:
            with self._lock:
                self._idle[child] = time.monotonic()
            if self._closed.is_set():
                child.close()


def _on_worker(name: str, runs: list[Run]) -> list[Outcome]:
    return cast(_Station, distributed.get_worker().plugins[name]).outcomes(runs)


class Cluster(ExitStack):
    """A connection to a scheduler with workers. `platforms` are theirs, as FMI names them.

    `name` tells this sweep from others on the cluster. Refuses, in seconds, a scheduler that does not
    answer, and workers that lack this version of socfmu.
    """

    def __init__(self, address: str, name: str) -> None:
        super().__init__()
        self._address, self._name = address, name
        self._checked: set[str] = set()
        self._job: Job | None = None
        try:
            # Dask logs a traceback for each failure that we turn into one message.
            logger = logging.getLogger("distributed")
            self.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
            self._client = self._connect()
            self._threads()
            self.platforms = set(self._client.run(this_platform).values())
        except BaseException:
            self.close()
            raise

    def _connect(self) -> distributed.Client:
        try:
            # A client that is given a malformed address hangs for ten seconds as it is dropped.
            get_address_host_port(self._address)
            client = distributed.Client(self._address, timeout=_CONNECT_S, set_as_default=False)
        except Exception as error:  # Dask raises many kinds, by transport and by the form of the address.
            raise InputError(
                f"Cannot reach a Dask scheduler at {self._address}: {error}. Start one with "
                "`dask scheduler`, and give its address, as in tcp://host:8786."
            ) from None
        self.callback(client.close)
        return client

    def _threads(self) -> int:
        """Return the cluster's number of threads, once it has any, and check each new worker."""
        began, said = time.monotonic(), False
        while not (threads := self._client.nthreads()):
            if time.monotonic() - began > _WAIT_FOR_WORKERS_S:
                raise InputError(
                    f"The scheduler at {self._address} had no worker for {_WAIT_FOR_WORKERS_S:g} s. "
                    "Start one, and call again: finished runs are kept."
                )
            if not said:
                said = True
                notices.warning("Waiting for a worker. Start one with: dask worker %s", self._address)
            time.sleep(0.25)
        if new := list(threads.keys() - self._checked):
            for worker, theirs in self._client.run(version, "socfmu", workers=new, on_error="return").items():
                if not isinstance(theirs, OSError):  # One that has left since takes no task.
                    _require_version(worker, theirs, version("socfmu"))
                    self._checked.add(worker)
        return int(sum(threads.values()))

    def run(
        self, job: Job, drives: Iterator[list[Run]], count: int, record: Callable[[Outcome], None]
    ) -> None:
        """Do the runs of each of `count` drives, and `record` each outcome as it comes."""
        client, pending = self._client, set[distributed.Future]()
        ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        try:
            if job is not self._job:  # A search comes again with each round.
                self._job = job
                self.callback(self._take_job_back)
                client.register_plugin(_Station(job), name=self._name)
            counted_at = -_POLL_S
            while count:
                if time.monotonic() - counted_at > _POLL_S:
                    threads, counted_at = self._threads(), time.monotonic()
                if more := list(itertools.islice(drives, max(_TASKS_A_THREAD * threads - len(pending), 0))):
                    for future in client.map(_on_worker, [self._name] * len(more), more, pure=False):
                        pending.add(future)
                        future.add_done_callback(ended.put)
                with suppress(queue.Empty):
                    batch = [ended.get(timeout=_POLL_S), *(ended.get() for _ in range(ended.qsize()))]
                    for outcome in itertools.chain.from_iterable(client.gather(batch)):
                        record(outcome)
                    pending.difference_update(batch)
                    count -= len(batch)
        except Exception as error:
            is_lost = isinstance(error, OSError | CancelledError | distributed.KilledWorker)
            if not is_lost and client.status == "running":
                raise
            raise InputError(
                f"Lost the cluster at {self._address} ({type(error).__name__}). "
                "Finished runs are kept: call again to resume."
            ) from None
        finally:
            with suppress(Exception):  # The scheduler may be gone.
                if client.status == "running":
                    client.cancel(list(pending))

    def _take_job_back(self) -> None:
        with suppress(Exception):  # The scheduler may be gone.
            if self._client.status == "running":
                self._client.unregister_worker_plugin(self._name)
