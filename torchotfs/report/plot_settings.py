"""What a recipe can say of a figure, and which rows belong in it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from torchotfs._support.text import printable, suggest
from torchotfs.files.settings import OneOrMore, Settings
from torchotfs.report.rows import Label, Row, as_text, label_names

TITLES = {
    "n": "n (frames in time)",
    "m": "m (frames in frequency)",
    "distance": "Distance (frames)",
    "tpnr_db": "TPNR (dB)",
    "snr_db": "Es/N₀ (dB)",
    "ebno_db": "Eb/N₀ (dB)",
    "pdr_db": "PDR (dB)",
    "max_doppler": "νₘₐₓ (kHz)",
    "max_delay": "τₘₐₓ (µs)",
    "training_length": "Q (frames per arm)",
    "pilot_frames": "Frames with a pilot",
    "nmspe_db": "NMSPE (dB)",
    "median_nmspe_db": "Median NMSPE (dB)",
    "expected_nmspe_db": "Expected NMSPE (dB)",
    "ahead": "Snapshots ahead",
    "nmse_db": "NMSE (dB)",
    "sgcs": "SGCS",
    "speed_kmh": "Speed (km/h)",
    "bler": "Block error rate",
    "ber": "Bit error rate",
    "interference_db": "Inter-frame interference (dB)",
    "antennas": "Antennas at each end",
    "pulse": "Pulse",
    "iterations": "Turbo iterations",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
    "net_spectral_efficiency": "Net spectral efficiency (bit/s/Hz)",
    "gain_over_ofdm_percent": "Gain over tuned OFDM (%)",
    "gain_over_nr_percent": "Gain over NR's OFDM (%)",
    "gain_percent": "Gain over pilot (%)",
    "net_gain_percent": "Net gain over pilot (%)",
    "efficiency_at_limit": "Efficiency at the BLER limit (bit/s/Hz)",
    "net_efficiency_at_limit": "Net efficiency at the BLER limit (bit/s/Hz)",
    "gain_at_limit_percent": "Gain over pilot (%)",
    "net_gain_at_limit_percent": "Net gain over pilot (%)",
    "gain_over_best_at_limit_percent": "Gain over the best baseline (%)",
    "net_gain_over_best_at_limit_percent": "Net gain over the best baseline (%)",
}
UNITS = {"max_doppler": 1e3, "max_delay": 1e-6}
"""What a recipe's value is divided by to give the unit in its title."""

NAMES = {
    "pulse": {"rrc": "RRC", "sinc": "Sinc", "gaussian": "Gaussian", "gaussian_sinc": "Gauss-sinc"},
    "channel": {"awgn": "AWGN", "rayleigh": "Rayleigh", "veh_a": "Veh-A", "uma": "UMa"}
    | {"uma_v16": "UMa, V16.1"}
    | {name: name.upper() for name in ("epa", "eva", "etu")}
    | {f"{kind}_{x}": f"{kind}-{x}".upper() for kind in ("tdl", "cdl") for x in "abcde"},
}
"""How the built-in values of a variable are written."""


class Plot(Settings):
    """One figure of a run.

    Attributes:
        name: Of its files.
        x: The swept variable along the horizontal axis. ``distance`` is max(|n|, |m|), which
            brings the variable ``direction`` in place of n and m.
        y: If set, a heat map with this variable along the vertical axis.
        metrics: Each gets its own panels.
        panels: Variables whose values each get a panel. The others get a line each.
        where: Keeps only the rows with these values.
        log: ``x``, ``y`` or ``xy``: the axes that are logarithmic.
        titles: Axis titles of variables and metrics, besides the built-in ones.
    """

    name: Annotated[str, Field(pattern=r"^[\w-]{1,60}$")]
    x: str
    y: str | None = None
    metrics: Annotated[list[str], OneOrMore] = ["nmspe_db"]
    panels: Annotated[list[str], OneOrMore] = []
    where: dict[str, Annotated[list[Label], OneOrMore]] = {}
    log: Annotated[str, Field(pattern="^x?y?$")] = ""
    titles: dict[str, str] = {}

    def title(self, name: str) -> str:
        """Of a variable or a metric."""
        return printable(self.titles.get(name) or TITLES.get(name, name))

    def caption(self, variables: Iterable[tuple[str, Label]]) -> str:
        """Of a panel or a line in which ``variables`` take these values."""

        def part(name: str, value: Label) -> str:
            if isinstance(value, str):
                return shown(name, value)
            title, _, unit = self.title(name).removesuffix(")").partition(" (")
            return f"{title} = {as_text(shown(name, value))} {'' if 'frames' in unit else unit}"

        return ", ".join(part(name, value).strip() for name, value in variables)

    def select(self, rows: Iterable[Row]) -> list[Row]:
        """The rows that it shows."""
        rows = [row for row in rows if row.metric in self.metrics]
        if self.x == "distance":
            rows = [by_distance(row) for row in rows if {"n", "m"} <= row.labels.keys()]
        return [
            row
            for row in rows
            if {self.x, self.y or self.x} <= row.labels.keys()
            and all(row.variable(name) in kept for name, kept in self.where.items())
        ]

    def fault(self, rows: Sequence[Row], drawn: bool) -> str:
        """A name in it that no row has, or else that it is empty, or else nothing."""
        variables = ["method", *label_names(rows), "case", "distance", "direction"]
        for names, known in (
            ([self.x, self.y or self.x, *self.panels, *self.where], variables),
            (self.metrics, {row.metric for row in rows}),
        ):
            if unknown := [name for name in names if name not in known]:
                return f"no row has {unknown[0]}; {suggest(unknown[0], known)}"
        return "" if drawn else "no row belongs in it"


def shown(name: str, value: Any) -> Any:
    """The value of a variable in the unit of its title."""
    if isinstance(value, str):
        return NAMES.get(name, {}).get(value, as_text(value))
    return value / UNITS.get(name, 1)


def by_distance(row: Row) -> Row:
    """``row`` with a ``distance`` and a ``direction`` in place of n and m."""
    labels = dict(row.labels)
    n, m = abs(int(labels.pop("n"))), abs(int(labels.pop("m")))
    direction = "time" if not m else "frequency" if not n else "time and frequency"
    return replace(row, labels=labels | {"distance": max(n, m), "direction": direction})
