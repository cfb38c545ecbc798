"""Raw CAN frames, decoded by a DBC file."""

import can
import cantools
import numpy as np
import pandas as pd
import pytest

from socfmu.logs import InputError, ReadOptions, read_log
from socfmu.logs.formats.can_signals import decoded
from socfmu.logs.series import cell_voltages

CELLS = "".join(
    f' SG_ CellVolt{k + 1:02} m{k // 3} : {8 + 16 * (k % 3)}|16@1+ (1,0) [0|0] "mV" X\n' for k in range(6)
)
DBC = f"""VERSION ""
BS_:
BU_: BMS X
BO_ 673 Pack: 5 BMS
 SG_ PackCurrent : 7|16@0- (0.1,0) [0|0] "A" X
 SG_ PackVoltage : 16|12@1+ (0.01,0) [0|0] "V" X
 SG_ PackTemp : 32|8@1+ (1,-40) [0|0] "degC" X
BO_ 2566848528 Cells: 7 BMS
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
{CELLS}BO_ 256 Unsent: 2 BMS
 SG_ BatteryCurrent : 0|16@1+ (1,0) [0|0] "A" X
VAL_ 673 PackTemp 255 "SNA" ;
"""
DATABASE = cantools.database.load_string(DBC)
TIME = np.arange(60) / 10
CURRENT = np.repeat([0, 30.5, -12.0, 8.0], 15)
VOLTS = (3.9 - CURRENT[:, None] / 500 + np.arange(6) / 100).round(3)
VOLTAGE = VOLTS.sum(axis=1).round(2)


def frames():
    """Yield the time, ID and bytes of each frame."""
    for row, time in enumerate(TIME):
        pack = {"PackCurrent": -CURRENT[row], "PackVoltage": VOLTAGE[row], "PackTemp": 25 if row else "SNA"}
        yield time, 0x2A1, DATABASE.encode_message("Pack", pack)
        for page in (0, 1):
            cells = {
                f"CellVolt{k + 1:02}": round(1000 * VOLTS[row, k]) for k in range(3 * page, 3 * page + 3)
            }
            yield time, 0x18FF0010, DATABASE.encode_message("Cells", {"Page": page, **cells})
        yield time + 0.05, 0x7E8, b"\x01"


FRAMES = list(frames())
TEXTS = {
    "candump -l": ("", lambda t, i, d: f"({1.7e9 + t:.6f}) can0 {i:03X}#{d.hex().upper()}"),
    "candump -ta": ("", lambda t, i, d: f" ({t:010.6f})  can0  {i:03X}   [{len(d)}]  {d.hex(' ').upper()}"),
    "candump -tA": (
        "",
        lambda t, i, d: f" (2024-01-01 10:00:{t:09.6f})  can0  {i:X}  [{len(d)}]  {d.hex(' ')}",
    ),
    "CAN FD": ("", lambda t, i, d: f"({t:.6f}) can0 {i:03X}##1{d.hex()} R"),
    "SavvyCAN": (
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
        lambda t, i, d: f"{t * 1e6:.0f},{i:08X},false,Rx,0,{len(d)},{d.hex(',')},",
    ),
    "CANedge": (
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes\n",
        lambda t, i, d: f"{1.7e9 + t:.4f};1;{i:X};0;{len(d)};{len(d)};0;0;0;{d.hex()}",
    ),
    "decimal": (
        "Logger 7\n\nTime (ms)\tid\tDLC\t" + "\t".join(f"Data{k}" for k in range(8)) + "\n",
        lambda t, i, d: "\t".join(map(str, (round(t * 1e3), i, len(d), *d))),
    ),
    "cabana": ("time,addr,bus,data\n", lambda t, i, d: f"{t:.3f},0x{i:x},0,0x{d.hex()}"),
    "past midnight": (
        "Time,CAN ID,Data\n",
        lambda t, i, d: (
            f"{pd.Timestamp('23:59:57') + pd.Timedelta(round(t * 1e3), 'ms'):%H:%M:%S.%f},{i:X}h,{d.hex(' ')}"
        ),
    ),
}


def text_of(kind, some=FRAMES):
    head, line = TEXTS[kind]
    return head + "".join(line(*frame) + "\n" for frame in some)


@pytest.fixture
def options(saved):
    return ReadOptions(dbc=saved(DBC, "car.dbc"))


def check(log):
    np.testing.assert_allclose(log["time_s"] - log["time_s"][0], TIME, atol=1e-6)
    np.testing.assert_allclose(log[["current_a", "voltage_v"]].T, [CURRENT, VOLTAGE], atol=1e-9)
    np.testing.assert_allclose(cell_voltages(log), VOLTS)
    assert (log["temperature_c"] == 25).all()


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_frames_in_text(kind, encoding, end, saved, options):
    path = saved(text_of(kind).replace("\n", end).encode(encoding))
    check(read_log(path, options))
    with pytest.raises(InputError, match=r"raw CAN frames.*--dbc"):
        read_log(path)


@pytest.mark.parametrize("suffix", ["asc", "blf", "trc", "log", "csv", "mf4", "asc.gz"])
def test_frames_as_python_can_writes_them(suffix, tmp_path, options):
    with can.Logger(path := tmp_path / f"drive.{suffix}") as logger:
        for time, number, data in FRAMES:
            frame = {"arbitration_id": number, "data": data, "is_extended_id": number > 0x7FF, "channel": 0}
            logger(can.Message(timestamp=1.7e9 + float(time), **frame))
    check(read_log(path, options))
    with pytest.raises(InputError, match=r"raw CAN frames.*--dbc"):
        read_log(path)


def test_blocks_join_up(saved, options, monkeypatch):
    monkeypatch.setattr("socfmu.logs.formats.can_frames._BLOCK_CHARACTERS", 1500)
    for kind in ("candump -tA", "SavvyCAN", "past midnight"):
        check(read_log(saved(text_of(kind)), options))


def test_every_layout_of_bits_decodes_as_in_cantools():
    random = np.random.default_rng(0)
    for _ in range(300):
        length = int(random.choice([1, 7, 12, 32, 32, 33, 64, 64]))
        first, order = int(random.integers(96 - length + 1)), random.choice(["big_endian", "little_endian"])
        conversion = cantools.database.conversion.BaseConversion.factory(
            0.5, -3, is_float=length in (32, 64) and bool(random.integers(2))
        )
        start = first // 8 * 8 + 7 - first % 8 if order == "big_endian" else first
        signal = cantools.database.Signal(
            "x", start, length, order, bool(random.integers(2)), conversion=conversion
        )
        message = cantools.database.Message(1, "m", 12, [signal], is_fd=True)
        data = random.integers(256, size=(5, 12), dtype=np.uint8)
        expected = np.array([message.decode(row.tobytes())["x"] for row in data])
        values, _ = decoded(message, signal, (data, np.full(5, 12)))
        np.testing.assert_allclose(values, expected[np.isfinite(expected)], rtol=1e-12)


@pytest.mark.parametrize("kind", ["candump -l", "SavvyCAN"])
def test_a_frame_that_is_cut_short_is_skipped_with_a_warning(kind, saved, options, said):
    last = (
        text_of(kind, FRAMES[:1])
        .splitlines()[-1]
        .replace("0000000.0", "0000006.0")
        .replace("0,", "6000000,", 1)
    )
    check(read_log(saved(text_of(kind) + last[:-7]), options))
    assert "skipped 1 line(s)" in said()


def test_bytes_go_by_their_numbers_and_spoilt_hex_is_refused(saved, options):
    table = pd.read_csv(saved(text_of("SavvyCAN")), dtype=str, index_col=False)
    check(read_log(saved(table.iloc[:, ::-1].to_csv(index=False)), options))
    with pytest.raises(InputError, match="A spreadsheet spoils"):
        read_log(saved(table.assign(D2="2.00E+01").to_csv(index=False)), options)


def test_a_clock_that_starts_again_does_not_mix_the_two_parts(saved, options, said):
    log = read_log(saved(text_of("cabana", FRAMES + FRAMES)), options)
    np.testing.assert_allclose(log["voltage_v"], np.tile(VOLTAGE, 2))
    assert "starts again 1 time(s)" in said()


def test_two_buses_with_one_message_are_not_mixed(saved, options, said):
    other = [(t, i, d[:2] + b"\xff\x0f" + d[4:]) for t, i, d in FRAMES if i == 0x2A1]
    lines = (text_of("candump -l") + text_of("candump -l", other).replace("can0", "can1")).splitlines()
    check(read_log(saved("\n".join(sorted(lines))), options))
    assert "not from '[can1 0x2A1] PackVoltage'" in said()


def test_j1939_is_decoded_whoever_sends_it(saved):
    attributes = 'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";\n'
    attributes += 'BA_DEF_DEF_ "VFrameFormat" "StandardCAN";\nBA_ "VFrameFormat" BO_ 2566848528 3;\n'
    options = ReadOptions(dbc=saved(DBC + attributes, "truck.dbc"))
    check(read_log(saved(text_of("candump -l").replace("18FF0010", "0CFF00F3")), options))


@pytest.mark.parametrize(
    ("dbc", "cause"),
    [
        ("time,current\n", "is no DBC file"),
        (DBC.replace("673", "674").replace("2566848528", "5"), "describes none.*0x2A1"),
        (
            DBC.replace('PackCurrent : 7|16@0- (0.1,0) [0|0] "A"', 'Other : 7|16@0- (1,0) [0|0] ""'),
            "no column for current.*'Other'",
        ),
    ],
    ids=["no DBC", "another car's", "no current"],
)
def test_a_dbc_file_that_does_not_fit(dbc, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_log(saved(text_of("candump -l")), ReadOptions(dbc=saved(dbc, "car.dbc")))


def test_the_flag_reaches_the_reader_and_a_dbc_file_in_a_folder_is_no_log(socfmu, saved, options, tmp_path):
    path, out = saved(text_of("candump -l"), "drive.log"), tmp_path / "out" / "log.csv"
    for words in (["convert", path, "--out", out], ["inspect", tmp_path]):
        assert socfmu(*words, "--dbc", options.dbc).code == 0
    check(read_log(out, options))
