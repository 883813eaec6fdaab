import math

import pytest
import torch

import torchotfs as zak
from torchotfs._support import sionna
from torchotfs._support.draws import TrialSeeds
from torchotfs.channel.models.uma import UMa

DOUBLE = {"precision": "double", "device": "cpu"}


@pytest.mark.parametrize(("seed", "carrier"), [(0, 2.41e9), (1, 3.51e9), (2, 28.1e9)])
def test_paths_give_sionnas_own_output_at_every_time_frequency_and_antenna(
    seed, carrier, monkeypatch
):
    channel, generator = sionna.phy().channel, sionna.phy().config.torch_rng("cpu")
    place, seen = channel.tr38901.UMa.set_topology, []

    def watched(model, *topology, **settings):
        seen.append((generator.get_state(), [x.clone() for x in topology]))
        place(model, *topology, **settings)

    monkeypatch.setattr(channel.tr38901.UMa, "set_topology", watched)
    doppler = carrier / 299_792_458  # At 1 m/s.
    settings = {"carrier_frequency": carrier, "receivers": 2, "transmitters": 3}
    paths = UMa(cutoff=1.0).draw((), doppler, seed=seed, dtype=torch.float64, **settings)

    user, station = (
        channel.tr38901.AntennaArray(1, count, "single", "V", "omni", carrier, **DOUBLE)
        for count in (3, 5)
    )
    arguments = carrier, "low", user, station, "downlink", False, False
    model = channel.tr38901.UMa(*arguments, enable_spatial_consistency=True, **DOUBLE)
    time, frequency = torch.arange(20).double() * 0.7, torch.linspace(-5e7, 5e7, 15).double()
    state, topology = seen[-1]
    place(model, *topology, los=False)  # Only a model's first user draws an indoor distance.
    generator.set_state(state)
    place(model, *topology, los=False)
    # Sionna counts phase from the middle of an array, and we do from its first antenna.
    theirs = channel.cir_to_ofdm_channel(frequency, *model(20, 1 / 0.7))[0, 0, 1:, 0, 2:]

    cycles = time[:, None, None] * paths.doppler[0, 0] - frequency[:, None] * paths.delay[0, 0]
    ours = torch.einsum("rtp,scp->rtsc", paths.gain, (2j * math.pi * cycles).exp())
    # Sionna leaves out the clusters 25 dB below the strongest, and may not make up for them.
    scale = theirs.norm() / ours.norm()
    assert 0.98 < float(scale) < 1 + 1e-9
    assert float((scale * ours - theirs).abs().max()) < 1e-6


def test_delay_spreads_are_the_standards_and_little_energy_passes_max_delay():
    paths = UMa().draw(60, seed=0, dtype=torch.float64)
    share, delay = paths.gain.abs().square(), paths.delay
    spread = ((share * delay**2).sum(-1) - (share * delay).sum(-1) ** 2).sqrt().log10()
    # TR 38.901, table 7.5-6: normal, about −6.5 with a deviation of 0.39.
    assert float(spread.mean()) == pytest.approx(-6.55, abs=0.15)
    assert float(spread.std()) == pytest.approx(0.39, abs=0.1)
    assert float((share * (delay > UMa().max_delay)).sum(-1).mean()) < 0.02


def test_rays_beyond_the_cutoff_are_dropped_and_the_power_made_up():
    whole, cut = UMa().draw(3, seed=0), UMa(cutoff=2e-7).draw(3, seed=0)
    assert float(whole.delay.max()) > 2e-7 >= float(cut.delay.max())
    assert torch.equal(cut.gain != 0, (whole.gain != 0) & (whole.delay <= 2e-7))
    assert cut.power().tolist() == pytest.approx([1] * 3, abs=1e-5)
    assert UMa().cutoff < zak.Grid().delay_period


def test_a_trial_depends_neither_on_the_batch_nor_on_earlier_draws():
    def trials(carrier, *numbers):
        seeds = TrialSeeds(0, numbers)
        paths = UMa().draw(len(seeds), generator=seeds, carrier_frequency=carrier)
        return paths.gain, UMa().response(len(seeds), 50, generator=seeds, snapshots=2).values

    # A hertz more changes no ray, but keeps the first call's from being remembered.
    for both, alone in zip(trials(2.4e9, 3, 4), trials(2.4e9 + 1, 4), strict=True):
        assert torch.allclose(both[1:], alone, 1e-6, 0) and not torch.allclose(both[:1], alone)


def test_the_first_draw_at_a_carrier_is_the_same_as_a_later_one():
    settings = {"seed": 0, "snapshots": 2, "carrier_frequency": 8.8e9}
    first, later = (UMa().response((), 50, **settings).values for _ in range(2))
    assert torch.equal(first, later)
    # A hertz more needs a new model, whose first user is the other's second.
    both = UMa().draw(2, generator=TrialSeeds(0, (0, 1)), carrier_frequency=8.8e9)
    alone = UMa().draw(1, generator=TrialSeeds(0, (1,)), carrier_frequency=8.8e9 + 1)
    assert torch.allclose(both.delay[1:], alone.delay, 1e-6, 0)


def test_the_carrier_sets_the_spreads_only_above_6_ghz():
    low, edge, high = (UMa().draw(seed=0, carrier_frequency=f).delay for f in (7e8, 5.9e9, 6e10))
    assert torch.equal(low, edge)
    # TR 38.901, table 7.5-6: the delay spread falls as the carrier to the power 0.134.
    assert float(high.median() / edge.median()) == pytest.approx(10**-0.134, rel=0.05)


def test_the_version_picks_the_standards_table_for_paths_and_channel_state():
    new, old = (model.draw(8, seed=0).delay for model in (UMa(), UMa(version="16.1")))
    # Table 7.5-6 at 6 GHz: −6.28 − 0.204 lg 6 in V16.1, and −6.47 − 0.134 lg 6 in V19.2.
    expected = 10 ** (0.19 - 0.07 * math.log10(6))
    assert float((old / new).nanmedian()) == pytest.approx(expected, rel=0.02)
    first, second, third = (
        model.response((), 50, seed=0, snapshots=2).values
        for model in (UMa(), UMa(version="19.2"), UMa(version=16.1))
    )
    assert torch.equal(first, second) and not torch.allclose(first, third, atol=0.1)


def test_the_global_random_states_of_torch_and_sionna_are_left_alone():
    config = sionna.phy().config
    generators = torch.default_generator, config.torch_rng("cpu")
    before, seed = [generator.get_state() for generator in generators], config.seed
    unheard_of = {"seed": 77, "carrier_frequency": 7.7e9}  # So Sionna's model is built here.
    UMa().draw(1, **unheard_of)
    UMa().response(1, 10, snapshots=2, **unheard_of)
    after = torch.get_rng_state(), config.torch_rng("cpu").get_state()
    assert all(map(torch.equal, before, after)) and config.seed == seed


def test_a_response_has_its_units_unit_power_and_delays_of_the_right_sign():
    response = UMa().response((2, 2), 0, seed=0, snapshots=3, step=1e-3, subcarrier_spacing=6e4)
    values = response.values
    assert values.shape == (2, 2, 32, 3, 48) and values.dtype == torch.complex64
    assert (response.step, response.subcarrier_spacing) == (1e-3, 6e4)
    assert torch.allclose(values.abs().square().mean((-3, -2, -1)), torch.ones(2, 2))
    assert torch.equal(values[..., 0, :], values[..., 2, :])
    assert ((values[..., 1:] * values[..., :-1].conj()).sum((-3, -2, -1)).angle() < 0).all()


@pytest.mark.parametrize("speed_kmh", [10, 50])
def test_a_response_ages_about_as_the_jakes_spectrum_of_its_speed(speed_kmh):
    values = UMa().response(20, speed_kmh, seed=0, snapshots=20).values
    error = (values[..., 1:, :] - values[..., :-1, :]).abs().square().mean()
    doppler = torch.tensor(speed_kmh / 3.6 * 2.4e9 / 299_792_458).double()
    jakes = 2 - 2 * torch.special.bessel_j0(2 * math.pi * doppler * 5e-4)
    assert abs(float(10 * (error / jakes).log10())) < 1.5


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("version", lambda: UMa(version="17.0")),
        ("cutoff", lambda: UMa(cutoff=0)),
        ("carrier_frequency in Hz", lambda: UMa().draw(seed=0, carrier_frequency=2.4)),
        ("batch", lambda: UMa().draw(0, seed=0)),
        ("speed_kmh", lambda: UMa().response(1, -1, seed=0, snapshots=2)),
        ("snapshots", lambda: UMa().response(1, 10, seed=0, snapshots=0)),
        ("generator or a seed", lambda: UMa().response(1, 10, snapshots=2)),
    ],
)
def test_bad_input_is_named(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
