import pytest
import torch

import torchotfs as zak
from torchotfs._support.draws import TrialSeeds
from torchotfs.channel.models.profiles import EPA, ETU, EVA


def test_drawn_channels_have_the_profiles_powers_and_jakes_dopplers():
    paths = zak.VEH_A.draw(20000, 800, seed=0)
    share = 10 ** (torch.tensor([0.0, -1, -9, -10, -15, -20]) / 10)
    assert torch.allclose(paths.gain.abs().square().mean(0), share / share.sum(), rtol=0.03)
    # Rayleigh: E|h|⁴ = 2(E|h|²)². Jakes: Eν² = ν_max²/2.
    assert float((paths.gain[:, 0].abs() ** 4).mean() * share.sum() ** 2) == pytest.approx(
        2, rel=0.06
    )
    assert float(paths.doppler.square().mean()) == pytest.approx(800**2 / 2, rel=0.01)
    assert float(paths.doppler.abs().max()) <= 800


def test_a_seed_or_a_generator_repeats_a_draw():
    first, second = (
        zak.VEH_A.draw(3, generator=torch.Generator().manual_seed(1)) for _ in range(2)
    )
    assert torch.equal(first.gain, second.gain)
    assert torch.equal(zak.VEH_A.draw(seed=1).gain, zak.VEH_A.draw(seed=1).gain)
    assert not torch.equal(zak.VEH_A.draw(seed=1).gain, zak.VEH_A.draw(seed=2).gain)


def test_a_draw_needs_a_source_of_randomness():
    with pytest.raises(ValueError, match="generator or a seed"):
        zak.VEH_A.draw(3)


def test_stretching_scales_every_delay():
    assert zak.Profile([0, 1e-6, 2e-6], [0, 0, 0]).stretched(5e-6).delay == pytest.approx(
        [0, 2.5e-6, 5e-6]
    )


def test_noise_has_the_variance_that_the_tpnr_defines():
    noise_var = zak.noise_var_for_tpnr(zak.Grid(), 18)
    noise = zak.AWGN()(torch.zeros(40, 50, 50), noise_var, seed=0)
    assert 2500 / (float(noise.abs().square().mean()) * 3600) == pytest.approx(10**1.8, rel=0.02)


@pytest.mark.parametrize(
    ("model", "taps", "k_factor_db"),
    [("A", 23, None), ("C", 24, None), ("D", 14, 13.3), ("E", 15, 22.0)],
)
def test_tdl_profiles_have_the_standards_taps_spread_and_k_factor(model, taps, k_factor_db):
    # TR 38.901, tables 7.7.2-1 to 7.7.2-5. The line of sight counts as a path of its own.
    profile = zak.Profile.tdl(model, 300e-9)
    delay, share = (
        torch.tensor(profile.delay).double(),
        (torch.tensor(profile.power_db).double() * 0.23026).softmax(0),
    )
    assert len(delay) == taps and profile.line_of_sight == bool(k_factor_db)
    assert float((share @ delay**2 - (share @ delay) ** 2).sqrt()) == pytest.approx(
        300e-9, rel=0.01
    )
    if k_factor_db:
        paths = profile.draw(5, 1e3, seed=0)
        assert profile.power_db[0] - profile.power_db[1] == pytest.approx(k_factor_db, abs=0.05)
        assert torch.allclose(paths.gain[:, 0].abs().double(), share[0].sqrt(), atol=1e-4)
        assert (paths.doppler[:, 0] == 700).all()
        assert paths.gain.shape == (5, 1 + 20 * (taps - 1)) and (paths.delay[:, 0] == 0).all()


@pytest.mark.parametrize(
    ("profile", "taps", "spread", "last"),
    [(EPA, 7, 43, 410), (EVA, 9, 357, 2510), (ETU, 9, 991, 5000)],
)
def test_lte_profiles_have_the_standards_spread(profile, taps, spread, last):
    # TS 36.101, table B.2.1-1, in ns.
    delay = torch.tensor(profile.delay).double() * 1e9
    share = (torch.tensor(profile.power_db).double() * 0.23026).softmax(0)
    assert len(delay) == taps and profile.max_delay == pytest.approx(last * 1e-9)
    assert round(float((share @ delay**2 - (share @ delay) ** 2).sqrt())) == spread


def test_a_taps_rays_lie_in_a_row_and_share_its_power():
    paths = zak.VEH_A.draw(8, max_doppler=300.0, seed=0, rays=20)
    share = 10 ** (torch.tensor(zak.VEH_A.power_db) / 10)
    assert paths.gain.shape == (8, 120)
    assert paths.delay[0].view(6, 20).T.tolist() == [list(zak.VEH_A.delay)] * 20
    assert torch.allclose(paths.gain.view(8, 6, 20).abs().square().sum(-1), share / share.sum())


@pytest.mark.parametrize("seed", range(4))
def test_one_draw_of_a_tap_fades_with_a_rayleigh_envelope_and_the_jakes_correlation(seed):
    paths = zak.Profile([0], [0], rays=20).draw(max_doppler=1.0, seed=seed, dtype=torch.float64)
    time = torch.arange(40000).double() / 10
    tap = paths.advance(time[:, None], torch.zeros(1)).gain.sum(-1)
    level = torch.tensor([0.01, 0.1, 0.5, 1, 2, 4])
    below = (tap.abs().square()[:, None] < level).double().mean(0)
    assert torch.allclose(below.float(), 1 - (-level).exp(), rtol=0.2, atol=0)
    assert torch.allclose(below.float(), 1 - (-level).exp(), atol=0.025)
    # Up to one period of the largest Doppler, which passes J0's first two zeros.
    correlation = torch.stack([(tap[lag:] * tap[:-lag].conj()).mean() for lag in range(1, 11)])
    jakes = torch.special.bessel_j0(2 * torch.pi * time[1:11])
    assert float((correlation - jakes).abs().max()) < 0.12


def test_rays_follow_the_profile_unless_the_draw_names_them():
    profile = zak.Profile([0, 1e-6], [0, 0], rays=5).stretched(2e-6)
    assert profile.draw(seed=0).gain.shape == (10,)
    assert profile.draw(seed=0, rays=1).gain.shape == (2,)
    assert zak.Profile.tdl("A").rays == 20 and zak.VEH_A.rays == 1


def test_fading_taps_do_not_depend_on_the_batch():
    both = zak.VEH_A.draw(2, generator=TrialSeeds(0, (3, 4)), rays=20)
    alone = zak.VEH_A.draw(1, generator=TrialSeeds(0, (4,)), rays=20)
    assert torch.equal(both.gain[1:], alone.gain) and torch.equal(both.doppler[1:], alone.doppler)


@pytest.mark.parametrize("rays", [0, -1, 2.5])
def test_rays_are_a_positive_whole_number(rays):
    with pytest.raises((ValueError, TypeError), match="rays"):
        zak.Profile([0], [0], rays=rays)
    with pytest.raises((ValueError, TypeError), match="rays"):
        zak.VEH_A.draw(seed=0, rays=rays)
