"""The package as users install it: from a wheel, from a git URL, and editable."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ["core", "logs", "vehicle", "estimators", "fmu_src", "scenarios", "cli"]
OFFLINE = ["-q", "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"]


def call(*words, **options):
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in paths}


def bare_environment(folder):
    """Make a virtual environment that borrows this one's libraries, but not its socfmu. Return its paths."""
    venv.create(folder, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    # The .pth files in a borrowed folder are not read, so the hook of an editable install stays out.
    libraries = [entry for entry in sys.path if Path(entry).name in ("site-packages", "dist-packages")]
    Path(paths["purelib"], "libraries.pth").write_text("\n".join(libraries), encoding="utf-8")
    return Path(paths["scripts"]), Path(paths["purelib"])


@pytest.mark.parametrize("way", ["wheel", "git URL", "editable"])
def test_an_install_holds_every_file_and_runs_the_main_job_elsewhere(way, tmp_path):
    source = tmp_path / "source"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("__init__.py", "py.typed"):
        shutil.copy(ROOT / name, source)
    expected = files_in(source)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    scripts, site = bare_environment(tmp_path / "env")
    python = shutil.which("python", path=scripts)
    install = (python, "-m", "pip", "install", *OFFLINE, "--ignore-installed", "--no-compile")

    if way == "editable":
        call(*install, "--editable", source)
    elif way == "wheel":
        call(python, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        call(*install, *tmp_path.glob("socfmu-*-py3-none-any.whl"))
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        settings = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
        for words in (("init",), ("add", "."), ("commit", "-m", "Add the source")):
            call("git", *settings, *words, cwd=source)
        call(*install, f"git+{source.as_uri()}")

    package = source if way == "editable" else site / "socfmu"
    found = call(python, "-c", "import socfmu; print(socfmu.__file__)", cwd=tmp_path)
    assert Path(found.strip()).parent.samefile(package)
    assert way == "editable" or files_in(package) == expected
    assert not [folder for folder in FOLDERS if (site / folder).exists()]
    shorter = [] if way == "wheel" else ["--cycle=us06", "--set=training.drives=4", "--set=fitted=false"]
    call(shutil.which("socfmu", path=scripts), "run", *shorter, cwd=tmp_path)
    assert {"report.html", "metrics.csv", "elm.fmu"} <= {
        path.name for path in (tmp_path / "results").iterdir()
    }
