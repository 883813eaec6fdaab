"""Whether a case lay within what a network was trained on, by the recipe in its checkpoint."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchotfs._support.shipped import shipped
from torchotfs.channel.models.profiles import Profile
from torchotfs.channel.models.uma import CARRIER_FREQUENCY
from torchotfs.files.checkpoints import read_checkpoint, shipped_predictors
from torchotfs.harness.scenarios.channel_keys import KMH, UMA
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.drawn import RANDOM, UMA_SPEED
from torchotfs.harness.training.mix.entry import Entry


def recipes_of(checkpoint: str) -> list[Mapping[str, Any]]:
    """A checkpoint's recipe, if it has one, and that of a shipped network it started from."""
    ours = checkpoint in shipped_predictors()
    path = shipped("checkpoints") / f"{checkpoint}.pt" if ours else Path(checkpoint)
    recipe = read_checkpoint(path).get("recipe")
    if not isinstance(recipe, dict) or not isinstance(recipe.get("data"), dict):
        return []
    parent = str(recipe.get("start_from"))
    inherited = parent != checkpoint and parent in shipped_predictors()
    return [recipe, *(recipes_of(parent) if inherited else [])]


def covers(recipe: Mapping[str, Any], scenario: Scenario, form: str, next_band: bool) -> bool:
    """Whether one of a recipe's channels has the scenario's kind, form and Doppler.

    The noise and the targets are not compared. No file or class that the recipe names is opened.
    """
    curriculum = Curriculum.parse(recipe["data"].get("curriculum") or {}, "its data.curriculum")
    listed = recipe["data"].get("channels") or "sharp"
    for keys in listed if isinstance(listed, list) else [listed]:
        keys = keys if isinstance(keys, dict) else {"channel": keys}
        if (name := keys.get("channel")) not in (*RANDOM, scenario.channel):
            continue
        given = {key: x for key, x in keys.items() if x is not None}
        entry = Entry.parse(RANDOM.get(str(name), {}) | given, "its data.channels")
        own_form = entry.form or ("state" if name in UMA else "taps")
        if (own_form, bool(entry.next_band)) != (form, next_band):
            continue
        if scenario.source.drives:
            if name == scenario.channel:
                return True
        elif _same_kind(entry, curriculum, scenario):
            least, most = _dopplers(entry, curriculum)
            if least * (1 - 1e-9) <= scenario.doppler <= most * (1 + 1e-9):
                return True
    return False


def _same_kind(entry: Entry, curriculum: Curriculum, scenario: Scenario) -> bool:
    """Random profiles stand for any profile that has no more taps, and none later."""
    model, random = scenario.source.model, entry.channel in RANDOM
    if scenario.carrier_frequency and not entry.carrier_frequency and entry.channel not in UMA:
        return False
    if not isinstance(model, Profile):
        return not random
    if random:
        ranges = curriculum.changed(**entry.given("paths", "max_delay"))
        if len(model.delay) > ranges.paths[1] or model.max_delay > ranges.max_delay[1]:
            return False
    usual = 1 if random else scenario.changed(rays=None).source.model.rays  # type: ignore[union-attr]
    least, most = entry.rays or (usual, usual)
    return most > 1 if model.rays > 1 else least == 1


def _dopplers(entry: Entry, curriculum: Curriculum) -> tuple[float, float]:
    """The range of ν_max."""
    speeds = entry.speed_kmh or (UMA_SPEED if entry.channel in UMA else None)
    if entry.max_doppler or not speeds:
        return entry.max_doppler or curriculum.max_doppler
    lowest, highest = entry.carrier_frequency or (CARRIER_FREQUENCY, CARRIER_FREQUENCY)
    return speeds[0] * KMH * lowest, speeds[1] * KMH * highest
