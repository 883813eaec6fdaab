import numpy as np
import pytest
import torch

from tests.helpers import results, run
from torchotfs.harness.data import first_trials
from torchotfs.harness.scenarios.scenario import Scenario


def drawn(**keys):
    return first_trials(Scenario.parse(keys), 0, 2).channel


@pytest.mark.parametrize(
    ("keys", "shape"),
    [
        ({"channel": "tdl_a"}, (2, 23 * 20)),
        ({"channel": "tdl_a", "rays": 1}, (2, 23)),
        ({"channel": "eva", "rays": 3}, (2, 27)),
        ({"channel": "epa"}, (2, 7)),
        ({"channel": "cdl_c", "antennas": 2}, (2, 2, 2, 480)),
        ({"channel": "uma"}, (2, 400)),
    ],
)
def test_a_name_draws_its_models_rays(keys, shape):
    assert drawn(**keys).gain.shape == shape


def test_each_version_of_uma_has_a_name_and_says_so_in_the_heading():
    for name, version in ("uma", "19.2"), ("uma_v16", "16.1"):
        source = Scenario(channel=name, speed_kmh=50).source
        assert source.model.version == version and f"TR 38.901 V{version}" in source.heading


def test_a_speed_with_a_carrier_stands_for_its_doppler():
    source = Scenario(speed_kmh=108, carrier_frequency=3e9).source
    assert source.max_doppler == pytest.approx(30 / 0.0999308, 1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"speed_kmh": 50}, "only with a carrier_frequency"),
        ({"speed_kmh": 50, "max_doppler": 9, "carrier_frequency": 1e9}, "only one of them"),
        ({"channel": "cdl_a", "rays": 5}, "its own rays"),
        ({"channel": "uma", "max_delay": 1e-6}, "its own delays"),
        ({"channel": "munich_30", "speed_kmh": 50}, "holds given paths"),
        ({"step": 1e-3}, "describes a response"),
    ],
)
def test_a_key_that_cannot_act_on_the_channel_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        drawn(**keys)


def test_normalised_delays_need_their_spread(tmp_path):
    (tmp_path / "table.csv").write_text("normalised delay,power_db\n0,0\n2.5,-3\n")
    with pytest.raises(ValueError, match="delay_spread"):
        drawn(channel=str(tmp_path / "table.csv"))
    paths = drawn(channel=str(tmp_path / "table.csv"), delay_spread=100e-9)
    assert torch.allclose(paths.delay[0], paths.delay.new_tensor([0, 250e-9]), atol=0)


@pytest.mark.parametrize("kind", ["paths", "profile"])
def test_a_common_offset_changes_no_result_and_is_stated(kind, tmp_path, capsys):
    found = []
    for name, delay, doppler in (("near", 0, 0), ("far", 2e-3, 40e3)):
        arrays = {"gain": [1, 0.7j, -0.4], "doppler": np.array([100, -300, 250]) + doppler}
        arrays = arrays if kind == "paths" else {"power_db": [0, -3, -8]}
        np.savez(tmp_path / name, delay=np.array([0, 0.3e-6, 0.7e-6]) + delay, **arrays)
        flags = "--channel", tmp_path / f"{name}.npz", "--methods", "[hold, esprit]", "--trials", 2
        flags += "--cases", "null", "--figures", "[]", "--distances", 5, "--out", tmp_path / name
        assert run("evaluate", "compare/real_channels", *flags) == 0
        found.append([float(line["value"]) for line in results(tmp_path / name)])
    assert found[0] == pytest.approx(found[1], abs=0.06)
    printed = capsys.readouterr().out
    assert "a delay of 2000 µs" in printed and ("39975 Hz" in printed) == (kind == "paths")
