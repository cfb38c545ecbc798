import html
import io
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
import zipfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import distributed
import pandas as pd
import psutil
import pytest

from socfmu.estimators import save_model
from socfmu.logs import InputError
from socfmu.scenarios import Scenario, sweep
from socfmu.scenarios.commands import sweep as sweeping
from socfmu.scenarios.fmu_under_test import FmuUnderTest

SUPPLIER = """
cycles = ["hop.csv"]
[[fmus]]
path = "supplier.fmu"
names = { current = "I_batt", voltage = "U_batt", temperature = "T_cell", soc = "SOC_pct" }
discharge_positive = false
"""
MIXED = f"""estimators = ["coulomb"]
{SUPPLIER}
[training]
drives = 4
[sensors]
current_noise_a = 2.0
[sweep]
ambient_c = [20, 45]
samples = 3
vehicle.mass_kg = {{ uniform = [1700, 1980] }}
"fmus.0.parameters.Q_nom" = {{ choice = [39, 41] }}
"""
# At 49 °C, each run of the supplier's FMU takes 40 ms.
SLOW = f"ambient_c = 49\n{SUPPLIER}\n[sweep]\ninitial_soc = {{ linear = [0.5, 0.9, 30] }}"
# The command, which gives itself Ctrl-C on request: on Windows, only a console can send it.
INTERRUPTED = """
import os, signal, threading, time
from socfmu.cli import main

def interrupt():
    while not os.path.exists("stop"):
        time.sleep(0.01)
    signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt, daemon=True).start()
main()
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, faulty_supplier):
    """A working folder with the supplier's FMU, a short cycle and a temporary folder of its own."""
    shutil.copy(faulty_supplier, tmp_path)
    (tmp_path / "hop.csv").write_text("time_s,speed_m_s\n0,0\n10,15\n20,15\n30,0\n")
    (tmp_path / "temp").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temp"))
    monkeypatch.setenv("TALLY", str(tmp_path / "tally"))


def scenario(text):
    Path("s.toml").write_text(text, encoding="utf-8")
    return "s.toml"


def lines(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def until(condition):
    deadline = time.monotonic() + 90
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture
def start():
    """Starts `python -m` with some words, and ends that process after the test."""
    with ExitStack() as stack:

        def started(*words, **options):
            process = stack.enter_context(psutil.Popen([sys.executable, "-m", *map(str, words)], **options))
            stack.callback(lambda: process.poll() is None and process.kill())
            return process

        yield started


def assert_each_run_was_done_once(out, runs, cut_short):
    """The FMU itself tallies its runs. Only those that a kill cut short may have begun twice."""
    assert sorted(json.loads(line)["run"] for line in lines(f"{out}/runs.jsonl")) == list(range(runs))
    assert set(pd.read_csv(f"{out}/metrics.csv")["status"]) == {"ok"}
    assert len(Counter(lines("tally"))) == runs
    assert len(lines("tally")) <= runs + cut_short


def test_alone_on_cores_and_on_dask_agree_and_dask_survives_a_killed_worker(socfmu, start, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    # Dask's own profiler and clock would cost more than the runs.
    idle = {
        "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "0",
        "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    }
    quiet = {"cwd": tmp_path / "elsewhere", "stderr": subprocess.DEVNULL, "env": os.environ | idle}
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    where = tmp_path / "scheduler.json"
    scheduler = start("dask", "scheduler", *loopback, "--port", 0, "--scheduler-file", where, **quiet)
    address = until(lambda: re.search(r"tcp://[\d.:]+(?=\")", "".join(lines(where))))[0]
    workers = [
        start("dask", "worker", address, *loopback, "--nthreads", 1, "--no-nanny", **quiet) for _ in "ab"
    ]

    alone = sweep(scenario(MIXED), "alone", workers=1, traces=True)
    assert (alone.runs, alone.failed, len(list(Path("alone/traces").iterdir()))) == (12, 3, 9)
    for out, flags in [("cores", ["--workers", 2]), ("dask", ["--scheduler", address])]:
        # With the FMUs and their record, but no runs, a folder resumes without training again.
        shutil.copytree("alone", out, ignore=shutil.ignore_patterns("runs.jsonl", "*.csv", "*.html"))
        result = socfmu("sweep", "s.toml", "--out", out, *flags)
        assert (result.code, "Training" in result.err) == (0, False), result.err
        assert lines(f"{out}/metrics.csv") == lines("alone/metrics.csv")

    # The report's commands give their rows' errors again, for a trained estimator and an outside FMU.
    metrics = pd.read_csv("alone/metrics.csv", index_col="run")
    commands = re.findall(
        r"socfmu run .*?run-\d+", html.unescape(Path("alone/report.html").read_text("utf-8"))
    )
    for command in (commands[3], commands[-1]):
        words = shlex.split(command)
        assert socfmu(*words[1:]).code == 0
        (again,) = pd.read_csv(f"{words[-1]}/metrics.csv")["rmse"]
        assert again == metrics["rmse"][int(words[-1].rpartition("-")[2])]

    search = SUPPLIER + '[sweep]\nsearch = "rmse"\nsamples = 9\ninitial_soc = { uniform = [0.3, 1] }'
    sweep(scenario(search), "searched", workers=1)
    sweep(scenario(search), "searched on dask", scheduler=address)
    assert lines("searched/metrics.csv") == lines("searched on dask/metrics.csv")

    Path("tally").unlink()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(sweep, scenario(SLOW), "killed", scheduler=address)
        until(lambda: running.done() or len(lines("killed/runs.jsonl")) >= 3)
        busy = next(worker for worker in workers if worker.children())
        children = busy.children()
        busy.kill()
        running.result()
    assert_each_run_was_done_once("killed", 30, cut_short=2)
    until(lambda: all(map(is_gone, children)) and not any(w.children() for w in workers if w is not busy))

    # A worker of another version, which joins after the start.
    with distributed.Client(address, set_as_default=False) as watcher, ThreadPoolExecutor(1) as thread:
        endless = {"sweep.initial_soc.linear": [0.5, 0.9, 5000]}
        running = thread.submit(sweep, "s.toml", "late", values=endless, scheduler=address)
        until(lambda: running.done() or lines("late/runs.jsonl"))
        other = tmp_path / "other" / "socfmu-0.0.7.dist-info"
        other.mkdir(parents=True)
        (other / "METADATA").write_text("Name: socfmu\nVersion: 0.0.7\n")
        old = quiet | {"env": quiet["env"] | {"PYTHONPATH": str(other.parent)}}
        late = start("dask", "worker", address, *loopback, "--nthreads", 1, "--no-nanny", **old)
        with pytest.raises(InputError, match=r"has socfmu 0\.0\.7\. Install"):
            running.result()
        late.kill()
        until(lambda: len(watcher.nthreads()) == 1)

    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(sweep, "s.toml", "lost", scheduler=address)
        until(lambda: running.done() or lines("lost/runs.jsonl"))
        scheduler.kill()
        with pytest.raises(InputError, match="call again to resume"):
            running.result()


def test_a_crash_a_hang_and_an_error_are_failed_rows_and_the_rest_complete(socfmu):
    text = f"{SUPPLIER}\n[expect]\nrmse = 0.5\n[sweep]\nambient_c = [20, 41, 22, 43, 45, 51]"
    result = socfmu("sweep", scenario(text), "--timeout", 1, "--workers", 1)
    assert (result.code, "3 runs missed a limit" in result.out) == (1, True), result.err
    metrics = pd.read_csv("results/metrics.csv")
    assert metrics["rmse"].notna().tolist() == [True, False, True, False, False, True]
    crash, hang, error = metrics["reason"].dropna()
    assert re.match("supplier crashed: (Segmentation fault|access violation).*giving up", crash)
    assert hang == "supplier hung: no answer within 1 s"
    assert error == "supplier failed to step at 0 s (fmi2Error). The FMU says: cell #7 is too hot"
    assert "1 of 6 runs have a note in metrics.csv. Run 5: " in result.err
    assert "returned fmi2Warning 30 times" in result.err
    assert len(lines("tally")) == 6
    assert hang in Path("results/report.html").read_text("utf-8")

    # Limits may change between calls, and a finished sweep runs nothing again.
    assert socfmu("sweep", scenario(text.replace("rmse = 0.5", ""))).code == 0
    assert len(lines("tally")) == 6

    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    for changed, cycle, words in [
        (text.replace("51]", "25]"), "", "differs in [sweep]"),
        (f"initial_soc = 0.9\n{text}", "", "differs in initial_soc"),
        (text, "40,0\n", "differs in the cycle hop.csv"),
    ]:
        Path("hop.csv").write_text(Path("hop.csv").read_text() + cycle)
        result = socfmu("sweep", scenario(changed))
        assert (result.code, words in result.err) == (2, True), result.err
    assert {path: path.read_bytes() for path in Path("results").iterdir()} == before


def test_a_killed_worker_and_then_a_killed_client_lose_and_repeat_no_finished_run(start):
    client = start("socfmu.cli", "sweep", scenario(SLOW), "--workers", 1, stderr=subprocess.DEVNULL)
    until(lambda: len(lines("results/runs.jsonl")) >= 3)
    client.children()[0].kill()
    until(lambda: len(lines("results/runs.jsonl")) >= 12)
    children = client.children()
    client.kill()
    until(lambda: children and all(map(is_gone, children)))
    assert sys.platform == "win32" or not list(Path("temp").iterdir())  # There, the next child clears up.
    finished = lines("results/runs.jsonl")
    with Path("results/runs.jsonl").open("a") as ledger:
        ledger.write('{"run": 29, "cycle": "ho')
    assert sweep("s.toml", workers=1).resumed == len(finished) < 30
    assert lines("results/runs.jsonl")[: len(finished)] == finished
    assert_each_run_was_done_once("results", 30, cut_short=2)


def test_ctrl_c_ends_a_hanging_fmu_and_does_not_count_it_as_failed(start):
    Path("interrupted.py").write_text(INTERRUPTED)
    words = ["sweep", scenario(f"{SUPPLIER}\n[sweep]\nambient_c = [20, 43]"), "--workers", 1]
    client = start("interrupted", *words)
    until(lambda: len(lines("tally")) == 2)
    children = client.children(recursive=True)
    Path("stop").touch()
    assert client.wait(30) == 130
    assert children and until(lambda: all(map(is_gone, children)))
    assert len(lines("results/runs.jsonl")) == 1


def test_a_scheduler_that_does_not_answer_or_a_missing_extra_is_refused_before_any_work(socfmu, monkeypatch):
    monkeypatch.setattr("socfmu.scenarios.sweeps.cluster._CONNECT_S", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = socfmu("sweep", scenario(MIXED), "--scheduler", address)
        assert (result.code, f"Cannot reach a Dask scheduler at {address}" in result.err) == (2, True)
        monkeypatch.setattr("distributed.Client", lambda *_, **__: pytest.fail("No client is to be made."))
        assert "'http'" in socfmu("sweep", "s.toml", "--scheduler", address.replace("tcp", "http")).err
        monkeypatch.setattr(sweeping, "find_spec", lambda _: None)
        assert 'pip install "socfmu[cluster]"' in socfmu("sweep", "s.toml", "--scheduler", address).err
    assert not Path("results").exists()


def test_workers_on_another_system_get_our_fmu_built_for_it(trained):
    save_model(trained("elm"), "out/fmus/elm.json")
    other = "linux64" if sys.platform == "win32" else "win64"
    archive = sweeping._archive(FmuUnderTest("elm", Path("out/fmus/elm.fmu")), {other}, Scenario())
    names = zipfile.ZipFile(io.BytesIO(archive)).namelist()
    assert any(re.fullmatch(rf"binaries/{other}/elm\.(dll|so)", name) for name in names)


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (SUPPLIER, [], "nothing to sweep"),
        (SLOW, ["--workers", 0], "workers"),
        (SLOW, ["--timeout", "nan"], "timeout"),
        (SLOW, ["--out", "hop.csv"], "Cannot write"),
        (SLOW + '\n"fmus.0.parameters.Q" = [1]', [], "Did you mean 'Q_nom'"),
        ("sed = 1\n[sweep]\nambient = [1]", [], "2 problems"),
    ],
)
def test_bad_input(socfmu, text, flags, words):
    result = socfmu("sweep", scenario(text), *flags)
    assert (result.code, words in result.err) == (2, True), result.err
    assert not Path("results").exists()
