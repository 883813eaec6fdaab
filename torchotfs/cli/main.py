"""The ``torchotfs`` command."""

import argparse
import functools
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torchotfs import __version__
from torchotfs._support.blame import blame
from torchotfs._support.text import printable, suggest

USER_ERROR, INTERRUPTED = 2, 130
COMMANDS = ("demo", "predict", "track", "evaluate", "train", "recipes")
NO_MEMORY = "can't allocate memory|out of memory"
"""How torch says it on a CPU, and on a GPU."""

SMALLER = {
    "train": "lower data.batch_size, or the size of the grid or the model",
    "taps": "give fewer frames, taps or items at a time, or fewer targets with --to",
    "state": "lower --past, or give fewer antennas, subcarriers or items at a time",
}
"""What helps then, where it is not a lower ``batch_size``."""

LOST_PEER = r"(?s)gloo.*(Connection (closed|reset) by peer|Broken pipe)"
"""How torch says that another process has died."""

FROM_WORKER = r"Caught ValueError in DataLoader worker.*\nValueError: (.*)"
"""How torch hands on a worker's error, below its whole traceback."""

OVERRIDES = (
    "Any key of the recipe can be overridden, as in --tpnr_db 10. A list sweeps it: 0,5,10 or "
    "0:5:20. `torchotfs recipes NAME` shows the keys."
)
GRID = (
    "On taps, path_fit and spectrum_fit need your grid, as in --delay_bins 64 --doppler_bins 32. "
    "Channel state takes --axes, --array, --align, --step, --subcarrier_spacing, "
    "--carrier_frequency and --past."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        if wrong := re.match(r"argument COMMAND: invalid choice: '(.*?)'", message):
            message = f"no command {wrong[1]}; {suggest(wrong[1], COMMANDS)}"
        raise ValueError(message)


def _frame(text: str) -> list[int]:
    match = re.fullmatch(r"[\s(\[]*([-+]?\d+)\s*,\s*([-+]?\d+)[\s)\]]*", text)
    if not match:
        raise argparse.ArgumentTypeError(f"expected two whole numbers as N,M, got {text!r}")
    return [int(match[1]), int(match[2])]


def _counts(text: str) -> list[int]:
    if not re.fullmatch(r"[\s(\[]*\d+(\s*,\s*\d+)*[\s)\]]*", text):
        raise argparse.ArgumentTypeError(f"expected whole numbers as in 1,2,5, got {text!r}")
    return [int(number) for number in re.findall(r"\d+", text)]


def _level(text: str) -> float | str:
    """A number, or else text that may be a sweep."""
    try:
        return float(text)
    except ValueError:
        return text


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("expected a folder, got nothing")
    return Path(os.path.expanduser(text))  # noqa: PTH111 (It never raises.)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchotfs",
        description="Predict Zak-OTFS channels, and decode frames that carry no pilot.",
    )
    parser.add_argument("--version", action="version", version=f"torchotfs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str, epilog: str | None = OVERRIDES) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=job, description=job, epilog=epilog)
        sub.add_argument(
            "--out", type=_folder, metavar="DIR", help="run folder (default: in runs/)"
        )
        sub.add_argument("--seed", metavar="N", help="of all random draws (default: 0)")
        return sub

    demo = command("demo", "run the main job, start to finish")
    demo.add_argument(
        "--channel",
        metavar="FILE",
        help="paths, a profile, a drive, channel state, or a name such as cdl_c (default: veh_a)",
    )
    demo.add_argument(
        "--to",
        type=_frame,
        metavar="N,M",
        help="target frame (default: 60,60; 5,0 on a file's paths; 1,0 on fading)",
    )
    predict = command("predict", "predict from your own estimates into predicted.npz", GRID)
    predict.add_argument("file", metavar="FILE", help="estimated taps, or channel state")
    wanted = predict.add_mutually_exclusive_group(required=True)
    wanted.add_argument(
        "--to",
        type=_frame,
        metavar="N,M",
        action="append",
        help="a target of taps; may be repeated",
    )
    wanted.add_argument(
        "--ahead", type=_counts, metavar="1,2,5", action="extend", help="snapshots of channel state"
    )
    predict.add_argument(
        "--predictor",
        metavar="NAME",
        help="esprit (default on taps), spectrum_fit (on channel state), path_fit, ar, lstm, …, "
        "or a checkpoint",
    )
    track = command("track", "follow a moving channel, with pilots on demand")
    track.add_argument(
        "drive", metavar="DRIVE_FILE", help="a drive, channel state, or a name: munich_30, cdl_c, …"
    )
    track.add_argument("--tpnr", type=_level, metavar="DB", help="default: 15")
    evaluate = command("evaluate", "run an experiment")
    evaluate.add_argument(
        "recipe", metavar="RECIPE", help="a path, or a name such as paper/efficiency"
    )
    evaluate.add_argument("--trials", metavar="N", help="per point")
    train = command("train", "train a predictor")
    train.add_argument("recipe", metavar="RECIPE", help="a path, or a name such as train/lstm")
    job = "list the shipped recipes, or show one's keys"
    recipes = commands.add_parser("recipes", help=job, description=job)
    recipes.add_argument("name", nargs="?", metavar="NAME", help="such as paper/efficiency")
    return parser


def _joined(words: Sequence[str]) -> list[str]:
    """``--key value`` as ``--key=value``, so that argparse takes ``-5,0`` for a value and does not
    take an override's value for a positional argument."""
    joined: list[str] = []
    for word in words:
        waiting = joined and re.fullmatch(r"--(?!help$|version$)[^=]+", joined[-1])
        if waiting and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    job = ""
    try:
        options, rest = _parser().parse_known_args(_joined(sys.argv[1:] if argv is None else argv))
        job = options.command if options.command != "predict" else "taps" if options.to else "state"
        from torchotfs._support.notices import each_once
        from torchotfs.cli import commands  # Only now: --help needs no torch.

        with warnings.catch_warnings(), each_once():
            once = functools.cache(_say)
            warnings.showwarning = lambda message, *_: once(f"warning: {message}")
            commands.run(options, rest)
    except KeyboardInterrupt:
        _say("interrupted; the same command goes on from here")
        return INTERRUPTED
    except BaseException as error:
        if not (cause := _users_fault(error, job)):
            raise
        _say(f"error: {cause}")
        return USER_ERROR
    return 0


def _users_fault(error: BaseException, job: str) -> str:
    """What the user can mend, in one line. Of a fault of ours, nothing."""
    if place := blame(error):
        return place
    if isinstance(error, ValueError | OSError):
        from_worker = re.match(FROM_WORKER, str(error), re.DOTALL)
        return from_worker[1].strip() if from_worker else str(error) or repr(error)
    if isinstance(error, RuntimeError) and re.search(LOST_PEER, str(error)):
        return "another process of this run has stopped; the same commands go on from here"
    full = isinstance(error, RuntimeError) and re.search(NO_MEMORY, str(error))
    if full or isinstance(error, MemoryError):
        return f"out of memory; {SMALLER.get(job, 'lower batch_size, or the size of the grid')}"
    return ""


def _say(message: str) -> None:
    print(f"torchotfs: {printable(message)}", file=sys.stderr)
