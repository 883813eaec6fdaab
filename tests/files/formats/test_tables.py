import cmath
import math
from decimal import Decimal

import pytest
from hypothesis import given, settings, strategies as st

from torchotfs.files.channels import load_channel, load_paths, load_profile

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    "name",
    [
        "clean.csv",
        "pasted.txt",
        "spreadsheet.csv",
        "both_delays.csv",
        "rows.csv",
        "spaces.txt",
    ],
)
def test_saved_forms_of_veh_a_give_the_standard_profile(shared, name):
    profile = load_profile(shared / "tables" / name)
    assert profile.delay == (0, 310e-9, 710e-9, 1090e-9, 1730e-9, 2510e-9)
    assert profile.power_db == (0, -1, -9, -10, -15, -20)


def test_matlab_toolbox_names_give_the_standard_profile(shared):
    profile = load_profile(shared / "tables" / "toolbox_names.mat")
    assert profile.delay == pytest.approx([0, 310e-9, 710e-9, 1090e-9, 1730e-9, 2510e-9], abs=1e-20)
    assert profile.power_db == (0, -1, -9, -10, -15, -20)


@pytest.mark.parametrize(
    "text",
    [
        "DELAY_US,POWER_DB\r0.31,0\r1.09,-1.5",
        "DelayNs,PowerdB\n310,0\n1090,-1.5\n",
        '"Delay\r\n(ns)","Power\n(dB)",Note\r\n310,0,"a wall,\nwet"\r\n1090,-1.5,',
        'delay_ns,power_db,note\n310,0,"\n1090,-1.5,"\n',
        '"Power, dB","Delay, ms"\n"0","0,00031"\n"-1,5","1,09E-3"\n',
        "sep=;\n#;τ in microseconds;Average gain (dB)\n1;0,31;0\n;;\n2;1,090;–1,5\n",
        "# delay_s power_db\n3.1e-07 0.0e+00\n1.09e-06 -1.5e+00\n",
        "Power delay profile\nTap  Relative delay (ns)  Mean power (dB)\n1  310  0\n2 1090 -1.5\n",
        "Delay (ns) Power (dB)\n310 0\n1090 -1.5 % weak\n\nSource: a measurement\n",
        "delay_us,power_db\n# power in dB, delay in ns\n0.31,0\n1.09,-1.5\n",
        "Delay (us), power (dB) of a street\npower_db,delay_ns\n0,310\n-1.5,1090\n",
        ",delay_ns,power_db,Doppler spectrum\n0,310,0,Classic\n1,1090,-1.5,Classic\n",
        "Path delay [ns] Mean power [dB]\n310 0\n1090 -1.5\n",
        "Tap # Excess tap delay in ns Power dB Doppler spectrum\n1 310 0 Jakes\n2 1090 -1.5 Jakes",
        "Path delay_ns power_db\n1 310 0\n2 1090 -1.5\n",
        "Street\nTap;1;2\nDelay (us);0,31;1,09\nPower (dB);0;-1,5\n",
        "Delay (ns)\tof a path,310,1090\nPower (dB),0,-1.5\n",
        "Delay (ns) 310 1090\nMean power (dB) 0 -1.5\n",
        "k,Normalized delay,Delay (ns),power_db,type\n1,1,310,0,non-LOS\n2,3.5,1090,-1.5,NLOS\n",
        "delay,power\nns,dB\n310,0\n1090,-1.5\n",
        "delay_ns,power_db\nns,dB\n310,0\n1090,-1.5\n",
        "delay,power_db\n310 ns,0dB\n1090 ns,-1.5dB\n",
        "delay_ns\tpower_db\n310\t0.0\n1,090\t− 1.5\n",
        "delay_ns;power_db\n310;0\n1\u202f090;-1,5\n",
        "```\n| Delay [ns] | Power [dB] |\n|---|--:|\n| 310 | 0 |\n| 1090 | -1.5 |\n```\n",
    ],
)
def test_a_profile_reads_the_same_however_it_is_laid_out(saved, text):
    profile = load_profile(saved(text))
    assert (profile.delay, profile.power_db) == ((310e-9, 1090e-9), (0, -1.5))


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman"],
)
def test_micro_and_degree_signs_survive_any_encoding(saved, encoding):
    text = "Delay (µs);Power (dB);Doppler (kHz);Phase (°)\n2;-20;0,5;90\n"
    paths = load_paths(saved(text, encoding))
    assert paths.gain.tolist() == [pytest.approx(0.1j)]
    assert (paths.delay.tolist(), paths.doppler.tolist()) == ([2e-6], [500])


def test_a_table_may_describe_moving_paths(saved):
    header = "delay_us,power_db,doppler_hz,phase_rad,Doppler rate (Hz/s),carrier_ghz\n"
    paths = load_paths(saved(header + "0,0,1,0,20,3.5\n1,0,2,0,-30,3.5\n"))
    assert (paths.doppler_rate.tolist(), paths.carrier_frequency) == ([20, -30], 3.5e9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay,power\n0,0", "units for 'delay' and 'power'"),
        ("delays,power_db\n0,0", "units for 'delays'"),
        ("delay (?s),power_db\n0,0", "units"),
        ("delay (10 ns),power_db\n0,0", "units"),
        ("delay / T_s,power_db\n0,0", "units"),
        ("delay_us,power_db\nns,dB\n0,0", "units"),
        ("delay_us,power_db\n5 ns,0", "units"),
        ("delay_us,power_db,doppler_hz,phase (π rad)\n0,0,0,1", "units"),
        ("0,0\n1,-3", "missing a header .* found '0,0'"),
        ("delay_us\n0", "missing a column power_db; found 'delay_us'"),
        ("delay_us,power loss (dB)\n0,3", "missing a column power_db"),
        ("delay_us,power_db,doppler_hz\n0,0,5", "missing a column phase_deg"),
        ("delay_us,power_db,dopler_hz\n0,0,5", "'dopler_hz'"),
        ("delay_us,delay_ns,power_db\n0,0,0", "one quantity"),
        ("delay_us,power_db\n", "no rows"),
        ("delay_ns,0,310,710\npower_db,0,-1", "column 4: expected a number"),
        ("lag_ns,0,310,710\npower_db,0,-1,-9", "missing a column delay_us"),
        ("delay_us,power_db\0\n0,0\n", "byte 17 is zero"),
        ("link,delay_us,power_db\n1,0,0\n1,1,-3\n2,0,0", "several channels"),
        ("delay_us,power_db\n0,0\n0,31,-1", "line 3 has 3 cells"),
        ("delay_us,power_db\n0,0\n1,", "line 3: expected a number under 'power_db'"),
        ("delay_us,power_db\n0,0\n#N/A,-1", "line 3"),
        ("name,delay_us,power_db\nfirst,0,0\nsecond,n/a,n/a", "line 3"),
        ("delay_ns,power_db\n10³,0", "line 2"),
        ("delay_us,power_db\n1e999,0", "line 2"),
        ("delay_us,power_db\n0,9999", "line 2"),
        ("delay_ns\tpower_db\n710\t0\n1,090\t-1", "write 1,0900 or 1090"),
        ("delay_ns\tpower_db\n710\t0.0\n1.090\t-1.0", "write 1.0900 or 1090"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        load_channel(saved(text))


@SEEDED
@given(
    rows=st.lists(
        st.tuples(*(st.integers(low, 9999) for low in (0, -9999, -9999, -9999))),
        min_size=1,
        max_size=5,
    ),
    order=st.permutations(range(5)),
    style=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    unit=st.sampled_from([("s", -9), ("ms", -6), ("µs", -3), ("ns", 0)]),
    name=st.sampled_from(["{}_{}", "{} ({})", "{}[{}]", "{}/{}"]),
    top=st.sampled_from(["", "A title\n\n", "# delay and power\n"]),
    minus=st.sampled_from("-−"),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_paths_come_back_from_any_style(saved, rows, order, style, unit, name, top, minus, end):
    pairs = ("Delay", unit[0]), ("power", "dB"), ("DOPPLER", "Hz"), ("phase", "deg")
    lines = [[*(name.format(*pair) for pair in pairs), "path"]]
    for index, row in enumerate(rows):
        values = map(Decimal.scaleb, map(Decimal, row), (unit[1], -2, 0, -1))
        texts = [f"{value:f}".replace(".", style[1]).replace("-", minus) for value in values]
        lines.append([*texts, str(index)])
    paths = load_paths(saved(top + end.join(style[0].join(x[i] for i in order) for x in lines)))
    assert paths.delay.tolist() == [row[0] / 10**9 for row in rows]
    assert paths.doppler.tolist() == [row[2] for row in rows]
    gains = [cmath.rect(10 ** (row[1] / 2000), math.radians(row[3] / 10)) for row in rows]
    assert paths.gain.tolist() == pytest.approx(gains)


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 70), st.binary(max_size=3)), min_size=1, max_size=4))
def test_a_damaged_table_loads_or_gives_one_line(saved, edits):
    data = bytearray(b"delay_us;power_db;doppler_hz;phase_deg\n0;0;10;5\n0,31;-1;-2e2;90\n")
    for position, replacement in edits:
        data[position : position + 1] = replacement
    try:
        load_channel(saved(bytes(data)))
    except ValueError as error:
        assert "table.csv: " in str(error) and str(error).isprintable()
