"""A user's main job, through the installed `socfmu` program, on any system. It fails at the first fault.

The working folder and the temporary folder have spaces and letters that are not ASCII in their names.
With `--short` it only trains, exports and scores.
"""

import csv
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import psutil

SOCFMU = shutil.which("socfmu", path=sysconfig.get_path("scripts"))
IS_WINDOWS = sys.platform == "win32"
SWEEP = (
    'cycles = ["udds"]\nestimators = ["zelle ü.json"]\n[sweep]\ninitial_soc = {{ linear = [0.5, 0.9, {}] }}'
)


def socfmu(*words, code=0):
    """Run a command, require its exit code, and return what it printed."""
    began = time.monotonic()
    done = subprocess.run([SOCFMU, *words], capture_output=True, stdin=subprocess.DEVNULL)
    text = (done.stdout + done.stderr).decode(errors="replace")
    print(
        f"{time.monotonic() - began:5.0f} s  exit {done.returncode}  socfmu {' '.join(words)!a}", flush=True
    )
    assert done.returncode == code and "Traceback" not in text, ascii(text)
    return text


def errors(folder):
    """Return the RMSE of each row of a command's results."""
    with Path(folder, "metrics.csv").open(encoding="utf-8-sig") as file:
        return [float(row["rmse"]) for row in csv.DictReader(file)]


def train_export_and_score():
    assert max(errors_of("run", "--out", "first run")) < 0.01
    for cycle in ("nedc", "wltc"):
        socfmu("simulate", "--cycle", cycle, "--out", f"Messungen/{cycle} 25°C.csv")
    logs = ["Messungen/*.csv"] if IS_WINDOWS else ["Messungen"]  # Windows leaves wildcards to the program.
    pack = ["--capacity", "40", "--cells-series", "96"]
    socfmu("train", "fusion", *logs, *pack, "--out", "zelle ü.json")
    socfmu("export", "zelle ü.json", "--platform", "all", "--out", "fusion.fmu")
    socfmu("export", "zelle ü.json", "--fmi", "3", "--out", "fmi3.fmu")
    fmus = ["fusion.fmu", "fmi3.fmu"]
    if sys.platform != "darwin":  # The Python back end has no binary for macOS.
        socfmu("export", "zelle ü.json", "--backend", "python", "--out", "python.fmu")
        fmus.append("python.fmu")
    log = "Messungen/nedc 25°C.csv"
    scores = errors_of("evaluate", "zelle ü.json", *fmus, log, "--out", "scores")
    assert len(scores) > len(fmus) and max(scores) - min(scores) < 1e-8 and max(scores) < 0.02, scores


def errors_of(*words):
    socfmu(*words)
    return errors(words[-1])


def drive_the_car_as_an_fmu():
    socfmu("export", "--vehicle", "default", "--out", "car.fmu")
    case = ["run", "--cycle", "udds", "--fmu", "fusion.fmu"]
    ours, theirs = (
        errors_of(*case, "--out", "ours"),
        errors_of(*case, "--plant", "car.fmu", "--out", "theirs"),
    )
    assert abs(ours[0] - theirs[0]) < 1e-5, (ours, theirs)


def refuse_a_file_that_another_program_holds():
    before = Path("ours/report.html").read_bytes()
    Path("ours/metrics.csv").chmod(0o666)
    import _winapi

    # As Excel opens a file: others may read it, and no more.
    held = _winapi.CreateFile("ours/metrics.csv", _winapi.GENERIC_READ, 1, 0, _winapi.OPEN_EXISTING, 0, 0)
    try:
        assert "Excel" in socfmu("run", "--cycle", "nedc", "--fmu", "fusion.fmu", "--out", "ours", code=2)
    finally:
        _winapi.CloseHandle(held)
    assert Path("ours/report.html").read_bytes() == before


def kill_a_sweep_and_resume_it():
    runs, ledger = 400, Path("sweep/runs.jsonl")
    Path("sweep.toml").write_text(SWEEP.format(runs), encoding="utf-8-sig", newline="\r\n")
    words = ["sweep", "sweep.toml", "--workers", "2", "--out", "sweep"]
    with psutil.Popen([sys.executable, "-m", "socfmu.cli", *words], stderr=subprocess.DEVNULL) as client:
        while not (ledger.exists() and ledger.stat().st_size):
            assert client.poll() is None
            time.sleep(0.01)
        workers = client.children(recursive=True)
        client.send_signal(signal.SIGTERM)  # On Windows this gives the program no time to clean up.
    assert workers and not psutil.wait_procs(workers, 60)[1], "A worker outlived its sweep."
    assert f"of the {runs} runs" in socfmu(*words)
    assert len(errors("sweep")) == runs


def main():
    with tempfile.TemporaryDirectory() as scratch:
        work, temporary = Path(scratch, "Prüfstand 電池 (1)"), Path(scratch, "Jörg's temp")
        work.mkdir()
        temporary.mkdir()
        os.environ.update(dict.fromkeys(("TMP", "TEMP", "TMPDIR"), str(temporary)))
        os.environ["SOCFMU_CACHE"] = str(work / "cache")
        os.chdir(work)
        try:
            train_export_and_score()
            if "--short" not in sys.argv:
                drive_the_car_as_an_fmu()
                if IS_WINDOWS:
                    refuse_a_file_that_another_program_holds()
                kill_a_sweep_and_resume_it()
            left = [*temporary.iterdir(), *work.rglob(".partial*")]
            assert not left, ascii(left)
        finally:
            os.chdir(Path(__file__).parent)
    print(f"The main job passed on {sys.platform}.")


if __name__ == "__main__":
    main()
