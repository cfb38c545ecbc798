import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from socfmu.core import output
from socfmu.core.output import atomic_folder, check_writable, write_text
from socfmu.logs import InputError


def test_a_file_that_windows_holds_open_leaves_all_older_results_as_they_were(tmp_path, monkeypatch):
    names, really_open = ("a.csv", "metrics.csv"), Path.open
    for name in names:
        (tmp_path / name).write_bytes(b"old")

    def held(path, mode="r", *arguments, **keywords):
        if path == tmp_path / "metrics.csv" and "+" in mode:
            raise PermissionError(13, "Permission denied")
        return really_open(path, mode, *arguments, **keywords)

    monkeypatch.setattr(output, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(Path, "open", held)
    with pytest.raises(InputError, match=r"metrics\.csv.*Close it"), atomic_folder(tmp_path) as staging:
        for name in names:
            (staging / name).write_bytes(b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == dict.fromkeys(names, b"old")


def test_the_staging_folder_has_the_rights_of_any_new_folder(tmp_path):
    (tmp_path / "plain").mkdir()
    with atomic_folder(tmp_path) as staging:
        assert staging.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_check_leaves_nothing_behind_and_does_not_blame_the_output_for_a_bad_input(tmp_path):
    (tmp_path / "out.csv").touch()
    check_writable(tmp_path / "out.csv", inputs=["x" * 300])
    check_writable(tmp_path / "new" / "out.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_a_killed_runs_leftovers_go_with_the_next_run_and_a_live_runs_stay(tmp_path):
    killed = (
        "import os, sys; from socfmu.core.output import atomic_file, atomic_folder\n"
        "with atomic_folder(sys.argv[1]), atomic_file(sys.argv[1] + '/a.csv') as file:\n"
        "    file.touch(); os._exit(1)"
    )
    for folder in (tmp_path / "results", tmp_path / "logs"):
        subprocess.run([sys.executable, "-c", killed, folder])
        assert len(list(folder.glob(".partial-*"))) == 2
    write_text(tmp_path / "logs" / "b.csv", "")
    assert [path.name for path in (tmp_path / "logs").iterdir()] == ["b.csv"]

    folder, kept = tmp_path / "results", [".partial-00000000-1-0123456789ab", ".partial-notes.txt"]
    for name in (*kept, ".partial-0123456789ab.csv"):  # Another machine's, a user's and an old release's.
        (folder / name).touch()
    with atomic_folder(folder) as live, atomic_folder(folder):
        assert live.exists()
    assert sorted(path.name for path in folder.iterdir()) == kept


def test_a_full_temporary_folder_is_not_blamed_on_the_output(tmp_path, monkeypatch):
    def message(filename):
        with pytest.raises(InputError) as caught, atomic_folder(tmp_path / "out") as staging:
            raise OSError(errno.ENOSPC, "No space left on device", filename(staging))
        return str(caught.value)

    (temporary := tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    assert message(lambda _: temporary / "a.c").startswith(f"The temporary folder {temporary} is full")
    assert message(lambda staging: staging / "a.csv").startswith(f"Cannot write {tmp_path / 'out'}: No space")
    # A failed write names no file. On one disk, both places are full.
    assert f"the disk of the temporary folder {temporary}" in message(lambda _: None)
    if os.path.ismount("/dev/shm"):
        monkeypatch.setattr(tempfile, "tempdir", "/dev/shm")
        assert message(lambda _: None).startswith("The temporary folder /dev/shm is full")
