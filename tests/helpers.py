"""Slow, obvious references and small fixtures that several test files share."""

import csv
import math

import torch
import yaml

import torchotfs as zak
from torchotfs.cli.main import main

SMALL = zak.Grid(12, 10, 60e3)


def db(value, reference):
    """Error energy over reference energy, in dB."""
    if isinstance(value, zak.Taps):
        ratio = (value - reference).energy().sum() / reference.energy().sum()
    else:
        ratio = (value - reference).abs().square().sum() / reference.abs().square().sum()
    return 10 * math.log10(float(ratio.detach()) + 1e-300)


def randn(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def random_taps(delay, doppler, *batch, seed=0):
    values = randn(*batch, len(delay), len(doppler), seed=seed)
    return zak.Taps(values / math.sqrt(len(delay) * len(doppler)), delay, doppler)


def veh_a(batch=(), max_doppler=1e3, seed=0, **options):
    return zak.VEH_A.draw(batch, max_doppler, seed=seed, dtype=torch.complex128, **options)


def on_bins(grid, gain, delay_bins, doppler_bins):
    delay = [k / grid.bandwidth for k in delay_bins]
    return zak.Paths(gain, delay, [l / grid.duration for l in doppler_bins])


def noisy(taps, variance, seed=0):
    noise = randn(*taps.values.shape, seed=seed).to(taps.values.dtype)
    return taps.with_values(taps.values + noise * variance**0.5)


def channel_matrix(grid, taps):
    """The MN × MN matrix of the paper's twisted convolution, tap by tap."""
    m, n = grid.shape
    k, l = (x.flatten() for x in torch.meshgrid(torch.arange(m), torch.arange(n), indexing="ij"))
    matrix = torch.zeros(m * n, m * n, dtype=torch.complex128)
    for i, dk in enumerate(taps.delay):
        for j, dl in enumerate(taps.doppler):
            # The frame is quasi-periodic: a delay period away it has gained a phase.
            periods = torch.div(k - dk, m, rounding_mode="floor")
            cycles = (periods * (l - dl)).double() / n + (dl * (k - dk)).double() / (m * n)
            column = (k - dk) % m * n + (l - dl) % n
            matrix[k * n + l, column] += taps.values[i, j] * torch.exp(2j * math.pi * cycles)
    return matrix


def results(folder):
    """The lines of a run's results.csv."""
    with (folder / "results.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def value(lines, method, metric, **labels):
    """The one value that a run reports under these names."""
    wanted = {"method": method, "metric": metric} | {k: str(v) for k, v in labels.items()}
    (found,) = [line for line in lines if wanted.items() <= line.items()]
    return float(found["value"])


def write_recipe(folder, **keys):
    path = folder / "my_recipe.yaml"
    path.write_text(yaml.safe_dump(keys))
    return str(path)


def run(*words):
    """Run the command in this process, and return its exit status."""
    return main([str(word) for word in words])
