"""Running a sweep on this machine's cores."""

import itertools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from ...core.progress import muted, show_progress
from ..cosim.isolation import Child

# This module loads in no time, so that `head_start` can come before all slow imports.
if TYPE_CHECKING:
    from .job import Bench, Job, Outcome, Run

_MAX_DRIVES_A_REQUEST = 32
_MAX_EARLY = 4
_JOB = f"{__package__}.preload"
_early: list[Child] = []


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def head_start(workers: int) -> Iterator[None]:
    """Start a few of the `workers` of a sweep within the block, to load while this process does.

    It is one fewer than they, as this process may join in.
    """
    with ExitStack() as stack:
        stack.callback(_early.clear)
        _early.extend(stack.enter_context(Child(_JOB)) for _ in range(min(workers - 1, _MAX_EARLY)))
        yield


class LocalCores(ExitStack):
    """A child process for each worker. They start at once, and so load while the FMUs are built.

    With `joins_in`, this process is one of the workers, which spares the start of a Python.
    """

    def __init__(self, workers: int, joins_in: bool) -> None:
        super().__init__()
        self._workers, self._joins_in = workers, joins_in
        self._bench: Bench | None = None
        children = range(workers - 1 if joins_in else workers)
        self._children = [self.enter_context(_early.pop() if _early else Child(_JOB)) for _ in children]

    def _here(self, job: "Job", runs: "list[Run]") -> "Iterator[Outcome]":
        """Yield the outcomes of runs in this process, which is as quiet about them as a child."""
        from .job import Bench

        with muted():
            if self._bench is None:
                folder = self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
                self._bench = self.enter_context(Bench(job, folder))
        bundles = self._bench.bundles(runs)
        while True:
            with muted(), show_progress(None):
                bundle = next(bundles, None)
            if bundle is None:
                return
            yield from bundle

    def run(
        self, job: "Job", drives: "Iterator[list[Run]]", count: int, record: "Callable[[Outcome], None]"
    ) -> None:
        """Do the runs of each of `count` drives, and `record` each outcome as it comes, one at a time."""
        from .job import perform

        lock, stopping = threading.Lock(), threading.Event()

        def take() -> "list[Run]":
            nonlocal count
            with lock:
                # Fewer at a time towards the end, so that all workers finish together.
                size = min(max(count // (4 * self._workers), 1), _MAX_DRIVES_A_REQUEST)
                count -= size
                return [run for runs in itertools.islice(drives, size) for run in runs]

        def work(child: Child) -> None:
            while runs := take():
                for outcome in perform(job, runs, child):
                    # A run that we cut short ourselves has not failed.
                    if stopping.is_set() and outcome.row["status"] != "ok":
                        return
                    with lock:
                        record(outcome)

        with ThreadPoolExecutor(self._workers) as threads:
            try:
                pending = {threads.submit(work, child) for child in self._children}
                while self._joins_in and not any(future.done() for future in pending) and (runs := take()):
                    for outcome in self._here(job, runs):
                        with lock:
                            record(outcome)
                while pending:
                    # Windows sees Ctrl-C only between waits.
                    ended, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                    for future in ended:
                        future.result()
            except BaseException:
                stopping.set()
                self.close()
                raise
