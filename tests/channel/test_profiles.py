import pytest
import torch

import torchotfs as zak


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
