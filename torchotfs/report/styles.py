"""The look of every figure, and the name, colour, marker and dash of each method."""

import itertools
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from torchotfs.report.rows import as_text

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "pdf.fonttype": 42,
}
"""Of figures. Without ``parse_math``, a dollar sign in a user's label stays a dollar sign."""

# Okabe and Ito's colours, then darker ones. With each goes a marker, so that none relies on colour.
COLOURS = (
    BLUE := "#0072B2", RED := "#D55E00", GREEN := "#009E73", PINK := "#CC79A7",
    ORANGE := "#E69F00", SKY := "#56B4E9", GREY := "#777777", WINE := "#882255",
    INDIGO := "#332288", OLIVE := "#999933", BROWN := "#8C510A", VIOLET := "#8E5BD9",
    PINE := "#11553F",
)  # fmt: skip
MARKERS = "osD^v<>PXdph"
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (2, 3)))
FILLS = ("full", "none", "left", "bottom", "right", "top")

THEORY = "theory"

STAR: dict[str, Any] = {
    "marker": "*", "ms": 10, "mfc": "#F0E442", "mec": "black", "mew": 0.7, "linestyle": "none",
    "zorder": 4, "gid": "Value printed in the paper",
}  # fmt: skip
"""Of the paper's marks. No curve has their shape, size or colour."""


class Style(NamedTuple):
    """How a method is drawn. ``dash`` counts into ``DASHES``."""

    name: str
    colour: str
    marker: str
    dash: int = 0

    def line(self, variant: int = 0) -> dict[str, Any]:
        """Arguments of ``plot``. Several lines of one method differ in dash and fill."""
        return {
            "color": self.colour,
            "marker": self.marker,
            "linestyle": DASHES[(self.dash + variant) % len(DASHES)],
            "fillstyle": FILLS[variant % len(FILLS)],
        }


BUILT_IN = {
    # What no receiver can do is black.
    "perfect": Style("True channel", "black", "x", 1),
    "bound": Style("Cramér–Rao bound", "black", "+", 2),
    "wiener_bound": Style("Wiener bound", "black", "1", 3),
    THEORY: Style("Theory", "#999999", "None"),
    # Predictors. Relatives share a colour.
    "esprit": Style("ESPRIT", BLUE, "o"),
    "esprit_paper": Style("ESPRIT as published", SKY, ">", 1),
    "esprit_separate": Style("ESPRIT per antenna pair", BLUE, "v", 1),
    "no_fallback": Style("ESPRIT without fallback", BLUE, "X", 2),
    "path_fit": Style("Path fit", RED, "D"),
    "path_fit_separate": Style("Path fit per antenna pair", RED, "<", 1),
    "spectrum_fit": Style("Spectrum fit", GREEN, "^"),
    "hold": Style("Hold", GREY, "v"),
    "ar": Style("Autoregression", OLIVE, "<"),
    "burg": Style("Burg", BROWN, ">"),
    "kalman": Style("Kalman", PINE, "h"),
    "lstm": Style("LSTM", PINK, "P"),
    "plain_lstm": Style("Plain LSTM", PINK, "s", 1),
    "lstm_v1": Style("LSTM, version 1", PINK, "d", 2),
    "transformer": Style("Transformer", VIOLET, "X"),
    "plain_transformer": Style("Plain transformer", VIOLET, "p", 1),
    "transformer_v1": Style("Transformer, version 1", VIOLET, "o", 2),
    # Frames with and without a pilot.
    "pilot": Style("Pilot", ORANGE, "s"),
    "pilot_tuned": Style("Tuned pilot", WINE, "d"),
    "pilot_training": Style("Pilot as in training", ORANGE, "h", 1),
    "pilot_low": Style("Weaker pilot", WINE, "v", 1),
    "pilot_free": Style("No pilot", GREEN, "o"),
    "pilot_box": Style("Box pilot", BROWN, "s"),
    "pilot_spread": Style("Spread pilot", GREEN, "D"),
    "tracked": Style("Pilots on demand", BLUE, "^"),
    # Equalisers. The true channel is dashed.
    "pilot_spread_lmmse": Style("Spread pilot, LMMSE only", GREEN, "v", 2),
    "perfect_lmmse": Style("True channel, LMMSE only", GREY, "o", 2),
    "lmmse_pilot": Style("LMMSE, pilot", ORANGE, "o"),
    "lmmse_perfect": Style("LMMSE, true channel", ORANGE, "X", 1),
    "ep_pilot": Style("EP, pilot", BLUE, "D"),
    "ep_perfect": Style("EP, true channel", BLUE, "P", 1),
    "message_passing_pilot": Style("Message passing, pilot", WINE, "^"),
    "message_passing_perfect": Style("Message passing, true channel", WINE, ">", 1),
    # Waveforms.
    "zak_tuned": Style("Tuned Zak-OTFS", RED, "o"),
    "ofdm": Style("OFDM", INDIGO, "^"),
    "ofdm_guarded": Style("OFDM with guard band", INDIGO, ">", 2),
    "ofdm_perfect": Style("OFDM, true channel", INDIGO, "P", 1),
    "ofdm_tuned": Style("Tuned OFDM", INDIGO, "s"),
    "ofdm_nr": Style("5G NR's OFDM", SKY, "v"),
    # Applications.
    "feedback": Style("Feedback", OLIVE, "s"),
    "round_robin": Style("Round robin", BROWN, "h"),
    "fixed": Style("Fixed MCS", GREY, "s"),
    "last_pilot": Style("Last pilot", ORANGE, ">"),
    "mean_pilot": Style("Mean of pilots", WINE, "h"),
    "qam": Style("QAM", SKY, "o"),
    "learned": Style("Learned", RED, "s"),
}


def styles_of(methods: Iterable[str]) -> dict[str, Style]:
    """The style of each of the ``methods`` that are shown together.

    A user's method keeps its own name. That name also picks its colour and marker, which change
    only where another of the ``methods`` has them.
    """
    names = set(methods)
    styles = {name: BUILT_IN[name] for name in names & BUILT_IN.keys()}
    reserved = {(style.colour, style.marker) for style in BUILT_IN.values()}
    spare = [pair for pair in itertools.product(COLOURS, MARKERS) if pair not in reserved]
    for name in sorted(names - styles.keys()):
        text = as_text(name)
        used = list(styles.values())
        colours, markers = [style.colour for style in used], [style.marker for style in used]
        pairs = list(zip(colours, markers, strict=True))
        *_, colour, marker = min(
            (pairs.count((c, m)), colours.count(c), markers.count(m), _luck(text + c + m), c, m)
            for c, m in spare
        )
        taken = any(style.name == text for style in used)
        styles[name] = Style(f"“{text}”" if taken else text, colour, marker)
    return styles


def _luck(text: str) -> int:
    """The same in every process, which ``hash`` is not."""
    return zlib.crc32(text.encode())
