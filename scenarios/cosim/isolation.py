"""A child process to run FMUs in, so that one which crashes or hangs costs only its own run.

It is a plain subprocess: `multiprocessing` would import the user's script again, and cannot
start a child from inside a Dask worker.
"""

import inspect
import logging
import marshal
import math
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from ...core.errors import InputError
from ...core.progress import notices
from .messages import FmuError
from .watchdog import position
from .windows import ACCESS_VIOLATION, confine

#: An FMU has hung when one call into it lasts this long.
HANG_S = 60.0
#: Our search path comes in a file. Python FMUs add to it, until it no longer fits on a Windows command line.
_START = f"""
import marshal, sys
with open(sys.argv[1] + "/path", "rb") as file:
    sys.path[:] = marshal.load(file)
__import__(sys.argv[2])
from {__name__} import _serve
_serve(sys.argv[1])
"""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PREFIX = "socfmu-child-"
_POLL_S = 0.2
_NOTHING = ("nothing", None)
#: The exit codes of a process that another one ended, such as a task manager or the kernel.
_KILLED = (1, 15) if sys.platform == "win32" else (-signal.SIGTERM, -signal.SIGKILL)


class ChildLostError(FmuError):
    """The child crashed, or was ended because it hung. `killed` says that someone else ended it."""

    killed = False


class TimeLimit(NamedTuple):
    """An item that a streamed function yields to set the time allowed for its next item."""

    seconds: float | None


def _receive(pipe: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    """Pass on each message from `pipe`, and then None once its other end is gone."""
    try:
        with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                inbox.put(pickle.load(pipe))
    finally:
        inbox.put(None)


def _ask(process: subprocess.Popen[bytes], request: bytes) -> None:
    with suppress(OSError, ValueError):  # A child that is gone is reported when its answer is due.
        pickle.dump(request, process.stdin)  # type: ignore[arg-type]
        process.stdin.flush()  # type: ignore[union-attr]


def _ending(code: int) -> str:
    if code < 0:
        return f"{signal.strsignal(-code) or 'signal'} ({-code})"
    if code == ACCESS_VIOLATION:
        return f"access violation ({code:#x})"
    return f"exit code {code:#x}" if code > 255 else f"exit code {code}"


def _remove(folder: Path) -> None:
    """Remove a child's folder. Windows holds its files for a moment after the process has ended."""
    for wait_s in (0.02, 0.1, 0.5, 0.0):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(wait_s)


def _remove_abandoned() -> None:
    """Remove the folders of children whose parent was killed: on Windows they cannot do that themselves."""
    if sys.platform == "win32":
        for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError):
                (folder / "output").unlink()  # Refused for as long as that child lives.
                shutil.rmtree(folder)


class Child:
    """A Python process that calls functions for us, one at a time, and never outlives us.

    It starts at once, and again with the next call after it was lost. Functions, arguments and
    results must be picklable. While it waits for its first call, it imports the module `preload`.
    """

    def __init__(self, preload: str = f"{__package__}.master") -> None:
        self._preload = preload
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.RLock()
        self._closed = False
        #: Called in each new process before its first function.
        self.setup: Callable[[], object] | None = None
        self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("The child process is closed.")
            if self._process and self._process.poll() is None:
                return self._process
            self.stop()
            _remove_abandoned()
            self._folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
            search_path = list(dict.fromkeys(map(str, sys.path)))  # Each repeat would slow every import.
            (self._folder / "path").write_bytes(marshal.dumps(search_path))
            with (self._folder / "output").open("wb") as output:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(self._folder), self._preload],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=output,
                    env=os.environ | _ONE_THREAD,
                    # Out of reach of the terminal's Ctrl-C, which would look like a crash.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                )
            self._is_new = True
            self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
            threading.Thread(target=_receive, args=(self._process.stdout, self._inbox), daemon=True).start()
            return self._process

    def stop(self) -> str:
        """End the process, with any that an FMU started; return the last line that it printed."""
        with self._lock:
            process, self._process = self._process, None
            if process is None:
                return ""
            if sys.platform != "win32":
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]
            printed = b""
            with suppress(OSError), (self._folder / "output").open("rb") as output:
                output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
                printed = output.read()
            _remove(self._folder)
            return printed.decode("utf-8", "replace").strip().rpartition("\n")[2]

    def close(self) -> None:
        """End the process for good. Any thread may call this."""
        with self._lock:
            self._closed = True
            self.stop()

    def _next(self, process: subprocess.Popen[bytes], limit_s: float, is_total: bool) -> tuple[str, Any]:
        """Return the next message. Unless the limit `is_total`, each sign of life starts it again."""
        # Counted in short waits: Windows sees Ctrl-C only between them, and a laptop's sleep is no hang.
        waited_s = 0.0
        while waited_s < limit_s:
            began = time.monotonic()
            try:
                message = self._inbox.get(timeout=_POLL_S)
            except queue.Empty:
                message = _NOTHING if process.poll() is None or not self._inbox.empty() else None
            waited_s += min(time.monotonic() - began, _POLL_S)
            if message is not None and message[0] in ("alive", "nothing"):
                waited_s = 0.0 if message[0] == "alive" and not is_total else waited_s
                continue
            if message is not None:
                return message
            with suppress(subprocess.TimeoutExpired):
                process.wait(2.0)
            printed = self.stop()
            error = ChildLostError(f"crashed: {_ending(process.returncode)}{printed and ': '}{printed}")
            error.killed = process.returncode in _KILLED
            raise error
        raise ChildLostError(f"hung: no answer within {limit_s:g} s")

    def stream(
        self, function: Callable[..., Any], *arguments: Any, timeout_s: float | None = None
    ) -> Iterator[Any]:
        """Yield what the generator `function` yields in the child, given `arguments`.

        As with any generator, it goes on only when the next item is asked for. So a caller that is
        killed loses one item at most.

        Args:
            function: A function that the child can import.
            arguments: Its arguments.
            timeout_s: The seconds allowed for each item. By default an item may take any time, so
                long as no single call into an FMU takes more than `HANG_S`.

        Raises:
            InputError: The function raised it.
            ChildLostError: The child crashed or hung. The text goes after the name of the FMU.
        """
        process, finished, limit_s = self._start(), False, None
        request = pickle.dumps((self.setup if self._is_new else None, function, arguments))
        self._is_new, has_begun = False, False
        try:
            _ask(process, request)
            while not finished:
                allowed_s = (limit_s or HANG_S) if has_begun else math.inf
                kind, content = self._next(process, allowed_s, is_total=limit_s is not None)
                if kind == "began":  # Starting Python and importing do not count as the FMU's time.
                    limit_s, has_begun = timeout_s, True
                elif kind == "notice":
                    notices.log(content[0], "%s", content[1])
                elif kind in ("item", "paused"):
                    limit_s = content.seconds if isinstance(content, TimeLimit) else timeout_s
                    yield content
                    if kind == "paused":
                        _ask(process, b"go on")
                else:
                    finished = True
                    if content is not None:
                        raise content
        except ChildLostError as error:
            if has_begun or (error.killed and sys.platform != "win32"):
                raise
            raise InputError(f"A worker process did not start: it {error}. Check the installation.") from None
        finally:
            if not finished:
                self.stop()

    def call(self, function: Callable[..., Any], *arguments: Any, timeout_s: float | None = None) -> Any:
        """Return what the plain `function` returns in the child. Fails as `stream` does."""
        (result,) = self.stream(function, *arguments, timeout_s=timeout_s)
        return result


def _serve(folder: str) -> None:
    """The child's side: answer requests until the parent closes the pipe, or dies."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # An FMU that prints or reads must not disturb the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = folder
    confine()
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def watch() -> None:
        _receive(requests, inbox)
        shutil.rmtree(folder, ignore_errors=True)
        if sys.platform != "win32":
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(0)

    sending, is_busy = threading.Lock(), threading.Event()

    def show_life() -> None:
        last = None
        while is_busy.wait():
            time.sleep(_POLL_S)
            if (now := position()) is None or now != last:
                send("alive")
            last = now

    def send(kind: str, content: Any = None) -> None:
        with sending, suppress(OSError):  # With the parent gone, `watch` is about to end this process.
            answers.write(pickle.dumps((kind, content)))
            answers.flush()

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            send("notice", (record.levelno, record.getMessage()))

    notices.addHandler(Forward())
    notices.setLevel(logging.INFO)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    threading.Thread(target=show_life, daemon=True).start()
    for request in iter(inbox.get, None):
        try:
            setup, function, arguments = pickle.loads(request)
            if setup:
                setup()
            send("began")
            is_busy.set()
            result = function(*arguments)
            is_generator = inspect.isgenerator(result)
            for item in result if is_generator else [result]:
                # Only what was printed since the last item can explain a crash.
                os.ftruncate(2, os.lseek(2, 0, os.SEEK_SET))
                pauses = is_generator and not isinstance(item, TimeLimit)
                send("paused" if pauses else "item", item)
                if pauses:
                    is_busy.clear()
                    if inbox.get() is None:
                        watcher.join()
                    is_busy.set()
            send("end")
        except InputError as error:
            send("end", error)
        except Exception:
            send("end", RuntimeError(traceback.format_exc()))
        is_busy.clear()
    watcher.join()
