"""One of our own files, given where another kind is due, gets one line that says what it is."""

import pytest

from socfmu.estimators import load_model, save_model
from socfmu.logs import InputError, write_log
from socfmu.scenarios import load_scenario
from socfmu.vehicle import load_cell, load_vehicle, save_cell

READERS = {
    "model file": load_model,
    "cell file": load_cell,
    "vehicle file": load_vehicle,
    "scenario file": load_scenario,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory, trained, unseen_log):
    folder = tmp_path_factory.mktemp("own")
    save_model(trained("coulomb"), folder / "a.json")
    save_cell(load_cell("lfp"), folder / "b.json")
    (folder / "c.toml").write_text("mass_kg = 1500\n")
    (folder / "d.toml").write_text('cycles = ["udds"]\n', encoding="utf-16")
    (folder / "e.json").write_text('{"format_version": 1, "cycles": {}}')
    (folder / "f.fmu").write_bytes(b"PK\x03\x04" + bytes(range(200)))
    write_log(unseen_log, folder / "g.csv")
    return dict(zip([*READERS, "baseline", "built FMU", "log"], sorted(folder.iterdir()), strict=True))


@pytest.mark.parametrize("wanted", READERS)
def test_a_file_of_another_kind_is_named(files, wanted):
    READERS[wanted](files[wanted])
    for kind in files.keys() - {wanted}:
        with pytest.raises(InputError, match=f"is a {kind}, not a {wanted}") as caught:
            READERS[wanted](files[kind])
        assert "\n" not in str(caught.value)
