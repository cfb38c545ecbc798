"""Train every estimator on every track of measured data, score its FMU, and rebuild docs/accuracy.md.

The data is found through SOCFMU_DATA. With `--keep DIR`, scores stay in DIR, and a later call does only
what is missing there, or what `--redo` names.
"""

import argparse
import json
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from tracks import COMPARED, CONDITIONS, TRACKS, Track, files

from socfmu.core.errors import InputError
from socfmu.core.progress import notices
from socfmu.estimators import ESTIMATORS, train
from socfmu.scenarios import evaluate

DOCS = Path(__file__).parents[1] / "docs"
Results = dict[tuple[str, str], dict[str, Any]]


def peak_mb() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(estimator: str, track: Track) -> dict[str, Any]:
    """Train and score one estimator. It gets a process of its own, so that the peak memory is its own."""
    notices.disabled = True
    began = time.process_time()
    try:
        logs = files(track.training)
        model = train(estimator, logs, track.capacity_ah, cells_series=track.cells_series, hold_back=False)
    except InputError as error:
        return {"refused": str(error)}
    cost = {"training_s": time.process_time() - began, "peak_mb": peak_mb()}
    replays = evaluate(model, files(track.test), stress=CONDITIONS, by_time=True).metrics
    by_condition = 100 * replays.groupby("condition")[["rmse", "coverage", "mean_std"]].mean()
    mean = by_condition.mean()
    band = {"coverage": mean["coverage"], "width": mean["mean_std"] / mean["rmse"]}
    return cost | band | {"mean": mean["rmse"], "rmse": by_condition["rmse"].to_dict()}


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def fusion_table(results: Results) -> str:
    """Return `fusion`'s error under each condition, and how well `soc_std` tells it."""
    rows = [
        [
            f"`{track}`",
            *(f"{one['rmse'][name]:.2f}" if name in one["rmse"] else "" for name in CONDITIONS),
            *(f"**{one['mean']:.2f}**", f"{one['coverage']:.0f}", f"{one['width']:.1f}"),
        ]
        for (track, estimator), one in results.items()
        if estimator == "fusion"
    ]
    return markdown(["Track", *map(str.capitalize, CONDITIONS), "Mean", "Coverage, %", "Width"], rows)


def estimators_table(results: Results) -> str:
    """Return each estimator's mean error, with the least of each track in bold."""
    rows = []
    for track in COMPARED:
        means = [results.get((track, estimator), {}).get("mean") for estimator in ESTIMATORS]
        least = min((mean for mean in means if mean is not None), default=None)
        texts = (
            "–" if mean is None else f"**{mean:.2f}**" if mean == least else f"{mean:.2f}" for mean in means
        )
        rows.append([f"`{track}`", *texts])
    return markdown(["Track", *(f"`{estimator}`" for estimator in ESTIMATORS)], rows)


def draw(results: Results, path: Path) -> None:
    """Draw the mean error of every estimator on every track."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for estimator, marker in zip(ESTIMATORS, "sv^<>DPo", strict=True):
        means = [results[track, estimator].get("mean", float("nan")) for track in COMPARED]
        look = {"color": "black", "markersize": 9} if estimator == "fusion" else {"alpha": 0.7}
        axes.semilogx(means, COMPARED, marker, label=estimator, **look)
    ticks = [0.5, 1, 2, 5, 10, 20]
    axes.set_xticks(ticks, labels=map(str, ticks))
    axes.set_xlabel("Mean RMSE over the seven conditions, points of SOC")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the accuracy and the cost of training; rewrite the docs when the tables are whole."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the scores here")
    parser.add_argument(
        "--redo", nargs="+", default=[], choices=list(ESTIMATORS), help="though they are kept"
    )
    parser.add_argument("--only", nargs="+", default=list(ESTIMATORS), choices=list(ESTIMATORS))
    parser.add_argument("--data", nargs="+", default=list(TRACKS), choices=list(TRACKS))
    parser.add_argument("--jobs", type=int, default=1, help="trainings at a time")
    given = parser.parse_args()
    files("")  # Stops here if there is no data.
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(given.jobs, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        folder = given.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        kept = {
            (track, one): folder / f"{track}.{one}.json"
            for one in ESTIMATORS
            for track in (TRACKS if one == "fusion" else COMPARED)
        }
        pending = {
            (track, one): pool.submit(measure, one, TRACKS[track])
            for (track, one), file in kept.items()
            if track in given.data and one in given.only and (one in given.redo or not file.exists())
        }
        for key, future in pending.items():
            kept[key].unlink(missing_ok=True)
            if failure := future.exception():
                print(*key, "failed:", failure, file=sys.stderr)
            else:
                kept[key].write_text(json.dumps(future.result()), encoding="utf-8")
                print(*key, future.result().get("refused", "done"), file=sys.stderr)
        results = {key: json.loads(file.read_bytes()) for key, file in kept.items() if file.exists()}
    tables = {"fusion": fusion_table(results), "estimators": estimators_table(results)}
    costs = [
        [f"`{estimator}` on `{track}`", f"{one['training_s']:.1f}", f"{one['peak_mb']:.0f}"]
        for (track, estimator), one in results.items()
        if "mean" in one
    ]
    print(
        *tables.values(), markdown(["", "Reading and one fit, CPU s", "Peak memory, MB"], costs), sep="\n\n"
    )
    if len(results) < len(kept):
        print(
            f"\n{len(kept) - len(results)} results are missing, so the docs are left as they are.",
            file=sys.stderr,
        )
        return
    text = (DOCS / "accuracy.md").read_text(encoding="utf-8")
    for name, table in tables.items():
        text = re.sub(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1{table}\n\2", text)
    (DOCS / "accuracy.md").write_text(text, encoding="utf-8", newline="\n")
    draw(results, DOCS / "pictures" / "accuracy.png")


if __name__ == "__main__":
    main()
