"""Tables with a line of sight, another fading law, or normalised delays."""

import math

import pytest

from torchotfs import Profile
from torchotfs.files.channels import load_channel, load_paths, load_profile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def table(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text)
        return tmp_path / "table.txt"

    return save


def two_rows(name, first, second):
    return f"delay_ns,power_db,{name}\n0,0,{first}\n40,-9,{second}\n"


@pytest.mark.parametrize(
    "text",
    [
        two_rows("Fading distribution", "LOS path", "Rayleigh"),
        two_rows("LoS", "1", "0"),
        two_rows("is_los", "TRUE", "FALSE"),
        two_rows("Line of sight", "yes", ""),
        two_rows("Doppler spectrum", "Direct", "Classic"),
        two_rows("Cluster PAS", "Specular (LOS path)", "Laplacian"),
        two_rows("Tap", "1 (LOS)", "2"),
        two_rows("", "line-of-sight", "NLOS"),
        "delay_ns,power_db,type\n40,-9,wall\n0,0,LOS\n",
        "Delay [ns] Power [dB] Fading distribution\n0 0 LOS path\n40 -9 Rayleigh\n",
        "delay_ns,0,40\npower_db,0,-9\nfading,LOS,Rayleigh\n",
    ],
)
def test_a_row_marked_as_line_of_sight_comes_first_and_does_not_fade(table, text):
    assert load_profile(table(text)) == Profile([0, 40e-9], [0, -9], line_of_sight=True)


@pytest.mark.parametrize(
    "column",
    [("K-factor (dB)", "10", "-inf"), ("K (linear)", "10", "0"), ("Rice factor", "10 dB", "")],
)
def test_a_k_factor_splits_a_row_into_a_steady_and_a_fading_part(table, column):
    profile = load_profile(table(two_rows(*column)))
    assert profile.line_of_sight and profile.delay == (0, 0, 40e-9)
    assert profile.power_db == pytest.approx([10 * math.log10(10 / 11), -10 * math.log10(11), -9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (two_rows("fading", "LOS", "LOS"), "line 3: .* second line of sight"),
        (two_rows("K_dB", "9", "0"), "line 3: .* second line of sight"),
        (two_rows("fading", "Rician", "Rayleigh"), "needs a K-factor"),
        (two_rows("K-factor", "9", ""), "no unit"),
        (two_rows("K", "9", "0"), "no unit"),
        (two_rows("k_factor_db", "high", ""), "is no K-factor"),
        (two_rows("Doppler spectrum", "Flat", "Flat"), "'Flat' .* not understood"),
        (two_rows("remark", "", "Nakagami m=2"), "not understood"),
        (two_rows("remark", "LOS blocked", ""), "not understood"),
        (two_rows("NLOS", "0", "1"), "not understood"),
        (two_rows("LOS", "0.5", "0"), "not understood"),
        (two_rows("LOS,fading", "1,Rayleigh", "0,Rayleigh"), "also says Rayleigh"),
        ("delay_ns,power_db,k_db\n0,0,13\n0,-13,\n", "twice"),
    ],
)
def test_fading_that_a_profile_cannot_hold_is_refused(table, text, message):
    with pytest.raises(ValueError, match=message):
        load_profile(table(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_ns,power_db\n0,0\nNOTE: The first tap is Ricean\n", "no row is marked"),
        ("delay_ns power_db\n0 0 # LOS\n", "no row is marked"),
        (two_rows("AOA in deg", "10", "50"), "not read: 'AOA in deg'"),
        ("delay_ns,power_db,doppler_hz,phase_deg,k_db\n0,0,0,0,9\n", "do not fade"),
    ],
)
def test_what_is_said_of_fading_but_not_read_is_warned_of(table, text, message):
    with pytest.warns(UserWarning, match=message):
        load_channel(table(text))


def test_a_k_factor_among_arrays_is_warned_of(saved):
    with pytest.warns(UserWarning, match="'KFactor' is ignored"):
        profile = load_profile(
            saved("v7", PathDelays=[0, 1e-6], AveragePathGains=[0, -3], KFactor=3)
        )
    assert profile == Profile([0, 1e-6], [0, -3])


def test_paths_may_be_labelled_as_lines_of_sight(table):
    text = "delay_ns,power_db,doppler_hz,phase_deg,type\n9,0,5,0,wall\n0,0,7,0,LOS\n"
    assert load_paths(table(text)).doppler.tolist() == [5, 7]


@pytest.mark.parametrize("name", ["Normalized delay", "delay (normalised)", "tau_norm"])
def test_normalised_delays_need_a_delay_spread_and_absolute_ones_refuse_it(table, name):
    path = table(f"{name},power_db\n0,0\n2.5,-3\n")
    assert load_channel(path, 2e-7).delay == pytest.approx((0, 5e-7), abs=1e-20)
    with pytest.raises(ValueError, match="normalised; give delay_spread"):
        load_profile(path)
    with pytest.raises(ValueError, match="delay_spread must"):
        load_profile(path, -1.0)
    with pytest.raises(ValueError, match="absolute; delay_spread"):
        load_profile(table("delay_us,power_db\n0,0\n"), 2e-7)


def test_the_shared_tables_give_their_line_of_sight_and_their_delays(shared):
    profile = load_profile(shared / "tables" / "line_of_sight.txt")
    assert profile == Profile([0, 0, 40e-9, 150e-9], [-0.5, -12, -17, -22], line_of_sight=True)
    for name in "normalised.txt", "both_delays.csv":
        delay = load_profile(shared / "tables" / name, 2 * 370e-9).delay
        assert delay == pytest.approx([0, 620e-9, 1420e-9, 2180e-9, 3460e-9, 5020e-9], abs=1e-10)
