"""The C export: saving and restoring its state, and loading a calibration."""

import ctypes
import functools
import json
import struct
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from socfmu.estimators import ESTIMATORS, load_model, train
from socfmu.fmu_src.calibration import calibration_of
from socfmu.fmu_src.controller import controller_sources

PARAMETERS = (-1.0, 3.0, 1, 1, 1)
STORED = Path(__file__).parents[1] / "estimators" / "format_1"
DAMAGED, FOREIGN, TOO_LARGE = 1, 2, 3


class Controller:
    """The export named "bms" in double precision, called as its header says."""

    def __init__(self, library):
        self.call = lambda name, *arguments: getattr(library, f"bms_soc_{name}")(0, *arguments)
        self.size = library.bms_soc_saved_size()

    def init(self, parameters=PARAMETERS, *options):
        arguments = [struct.pack("2d3i4x", *parameters), *([struct.pack("6d", *options)] if options else [])]
        assert self.call("init_with" if options else "init", *arguments) == 0

    def calibrate(self, content):
        flash = np.frombuffer(content + bytes(8 - len(content) % 8), float).copy()
        result = self.call("calibrate", flash.ctypes, ctypes.c_size_t(len(content)))
        if result == 0:
            self.flash = flash
        return result

    def get(self, name, count):
        values = np.zeros(count)
        assert self.call(f"get_{name}", values.ctypes) == 0
        return values.tolist()

    def drive(self, log, step_s=0.7):
        outputs, shown = ctypes.create_string_buffer(40), []
        for row in log[["current_a", "voltage_v", "temperature_c"]].to_numpy():
            inputs = struct.pack("7di4x", *row, 0, 0, 0, 0, 0)
            assert self.call("step", inputs, ctypes.c_double(step_s), outputs) == 0
            shown.append(struct.unpack("4di4x", outputs))
        return shown

    def save(self):
        buffer = ctypes.create_string_buffer(self.size)
        assert self.call("save", buffer, ctypes.c_size_t(self.size - 1)) == -1
        assert self.call("save", buffer, ctypes.c_size_t(self.size)) == 0
        return buffer.raw

    def restore(self, saved):
        return self.call("restore", saved, ctypes.c_size_t(len(saved or b"")))


@pytest.fixture(scope="module")
def built_from(gcc, tmp_path_factory):
    def make(model):
        folder = tmp_path_factory.mktemp("controller")
        for file, content in controller_sources(model, "bms", "double").items():
            (folder / file).write_bytes(content)
        gcc("-pedantic", "-shared", "-fPIC", folder / "bms.c", "-o", folder / "bms.so", "-lm")
        return Controller(ctypes.CDLL(str(folder / "bms.so")))

    return make


@pytest.fixture(scope="module")
def controller(built_from, trained):
    return functools.cache(lambda name: built_from(trained(name)))


@pytest.fixture(scope="module")
def stored(built_from):
    """Gives the export of an estimator's stored model."""
    return functools.cache(lambda name: built_from(load_model(STORED / f"{name}.json")))


def file_of(model, real="double"):
    return calibration_of(model, real).file()


def test_a_restored_state_continues_exactly_also_after_a_sleep(controller, unseen_log):
    bms, before, after = controller("fusion"), unseen_log.iloc[:201], unseen_log.iloc[141:180]
    results = []
    for power_cycle in (False, True):
        bms.init()
        bms.drive(before)
        if power_cycle:
            saved = bms.save()
            bms.init()
            assert bms.restore(saved) == 0
        assert bms.call("asleep", ctypes.c_double(30_000)) == 0
        results.append(bms.drive(after))
    bms.init()
    assert results[0] == results[1] != bms.drive(after)
    assert int.from_bytes(saved[-4:], "little") == zlib.crc32(saved[:-4])


def test_a_damaged_or_foreign_state_gives_a_fresh_start(controller, unseen_log):
    bms, other, log = controller("fusion"), controller("coulomb"), unseen_log.iloc[300:305]
    assert other.restore(b"") == -1  # before init
    other.init()
    bms.init((0.9, 3.0, 2, 1, 1))
    of_another_pack = bms.save()
    bms.init()
    fresh, saved = bms.drive(log), bms.save()
    newer = b"\4" + saved[1:-4]
    newer += zlib.crc32(newer).to_bytes(4, "little")
    flipped = [saved[:k] + bytes([saved[k] ^ 1]) + saved[k + 1 :] for k in range(0, len(saved), 37)]
    erased = [byte * len(saved) for byte in (b"\0", b"\xff")]
    for bad in (None, saved[:-1], newer, of_another_pack, other.save().ljust(len(saved)), *erased, *flipped):
        assert bms.restore(bad) == 1
        assert bms.drive(log) == fresh
    assert bms.restore(saved + b"spare") == 0 and bms.drive(log) != fresh


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_state_that_version_0_2_saved_continues(stored, name):
    with zipfile.ZipFile(Path(__file__).with_name("format_2") / "controller_states.zip") as archive:
        saved, expected = archive.read(name), json.loads(archive.read("expected.json"))[name]
    bms, outputs = stored(name), ctypes.create_string_buffer(40)
    bms.init((-1.0, 3.0, 2, 1, 1))
    assert bms.restore(saved) == 1
    bms.init()
    assert bms.restore(saved[:-1]) == 1 and bms.restore(saved) == 0
    assert bms.get("health", 2) == pytest.approx(expected["health"])
    shown = []
    for k in range(32, 50):
        inputs = struct.pack("7di4x", 1 + k % 3, 3.85 - 0.001 * k, 25, 0, 0, 0, 0.68, k % 4 == 0)
        assert bms.call("step", inputs, ctypes.c_double(0.7), outputs) == 0
        shown.append(struct.unpack("4di4x", outputs))
    if name == "fusion":  # Its filter is new, so it starts afresh from what the old one had learned.
        assert shown[0][0:3:2] == pytest.approx((expected["soc"], expected["current_offset"]), abs=1e-3)
    else:
        assert shown[-1][0] == pytest.approx(expected["later_soc"], abs=1e-12)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_build_takes_a_calibration_of_other_sizes(built_from, trained, cell_logs, unseen_log, name):
    smaller = {"elm": {"nodes": 11}, "kelm": {"centres": 9}, "bp-ekf": {"nodes": 3}}.get(name, {})
    logs = [
        log.iloc[200:].assign(temperature_c=log.temperature_c - 20 * k) for k, log in enumerate(cell_logs[:2])
    ]
    models = [trained(name), train(name, logs, 3.0, seed=1, options=smaller, hold_back=False)]
    if name == "admm-elm":
        models = [replace(model, parameters=model.parameters.without_learning()) for model in models]
    (bms, other), log = map(built_from, models), unseen_log.iloc[:150]
    bms.init()
    own = bms.drive(log)
    assert bms.calibrate(file_of(models[1])) == 0
    bms.init()
    other.init()
    assert own != bms.drive(log) == other.drive(log)
    assert bms.get("capability", 3) == other.get("capability", 3)
    if smaller:
        assert other.calibrate(file_of(models[0])) == TOO_LARGE


def test_what_was_learned_outlasts_a_new_calibration(built_from, trained, cell_logs, unseen_log):
    retrained = train("fusion", cell_logs[:2], 3.0, hold_back=False)
    bms, log = built_from(trained("fusion")), unseen_log.assign(current_a=0.8 * unseen_log.current_a + 0.05)
    bms.init(PARAMETERS, 10, 2.5, 4.2, 0.8, 1.25, 0.05)
    soc, _, offset_a, *_ = bms.drive(log.iloc[:400], 1.0)[-1]
    saved, health = bms.save(), bms.get("health", 2)
    assert bms.calibrate(file_of(retrained)) == 0
    for through_a_saved_state in (False, True):
        if through_a_saved_state:
            bms.init()
            assert bms.restore(saved) == 0 and bms.restore(bms.save()) == 0
        assert bms.get("health", 2) == health
        assert bms.drive(log.iloc[399:400], 0.0)[0][0:3:2] == pytest.approx((soc, offset_a))
        bms.drive(log.iloc[400:700], 1.0)
        assert 0.78 < bms.get("health", 2)[0] < 0.82


def test_a_damaged_or_foreign_calibration_is_refused_and_the_old_one_stays(stored, trained, unseen_log):
    bms, rng, log = stored("ekf"), np.random.default_rng(0), unseen_log.iloc[:20]
    model = load_model(STORED / "ekf.json")
    good = file_of(replace(model, sample_time_s=2.0))
    assert bms.calibrate(good) == 0
    bms.init()
    expected = bms.drive(log)
    bms.init()
    state = bms.save()
    for _ in range(300):
        bad, start = bytearray(good), rng.integers(rng.choice([40, len(good)]))
        match rng.integers(3):
            case 0:
                bad[start] ^= 1 << rng.integers(8)
            case 1:
                del bad[start:]
            case 2:
                bad[start : start + 16] = rng.bytes(rng.integers(4, 32))
        assert bms.calibrate(bytes(bad)) == DAMAGED
    for foreign in (file_of(model, "float"), file_of(trained("coulomb")), file_of(trained("ekf"))):
        assert bms.calibrate(foreign) == FOREIGN
    assert bms.call("calibrate", None, ctypes.c_size_t(len(good))) == -1
    assert bms.save() == state and bms.drive(log) == expected
    assert bms.calibrate(file_of(model)) == 0
