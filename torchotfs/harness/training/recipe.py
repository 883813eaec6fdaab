"""From a training recipe to its module, data and trainer, built by LightningCLI."""

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import lightning as L
import yaml
from lightning.pytorch.cli import LightningCLI
from pydantic import NonNegativeInt
from torch import nn

from torchotfs._support.text import refuse_unknown_keys
from torchotfs.files import checkpoints
from torchotfs.files.settings import Settings, refuse_unknown_arguments
from torchotfs.harness.data import TrialData, seeds_of
from torchotfs.harness.module import PredictorModule
from torchotfs.harness.scenarios.parts import import_class
from torchotfs.harness.scenarios.predictors import construct, from_scenario
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.trainer import make_trainer, trainer_options
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.mixture import Mixture

TRAINER_DEFAULTS = {"max_epochs": 10, "gradient_clip_val": 1.0, "num_sanity_val_steps": 0}
REFUSED = ("fast_dev_run", "overfit_batches", "barebones")

SCENARIO_KEYS = (
    "delay_bins", "doppler_bins", "doppler_period", "pulse", "rolloff", "pdr_db",
    "training_length", "frames",
)  # fmt: skip
"""What training takes from its scenario. The channels and the noise are the curriculum's."""

TEST_KEYS = {"model": ("targets", "mcs"), "data": ("trials", "split")}
"""What only ``Trainer.test`` reads. A run's resolved recipe lists them with their defaults."""


class Training(Settings):
    """The keys of a training recipe.

    Attributes:
        model: Arguments of ``PredictorModule``. Its ``predictor`` has a ``class_path``.
        data: Arguments of ``TrialData``.
        trainer: Arguments of ``lightning.Trainer``.
        seed: Of the first weights and of the data.
        start_from: A shipped name or a checkpoint whose weights are fine-tuned. It supplies
            ``model.predictor``, or its ``init_args``, where they are left out.
    """

    model: dict[str, Any]
    data: dict[str, Any] = {}
    trainer: dict[str, Any] = {}
    seed: NonNegativeInt = 0
    start_from: str | None = None


@dataclass(frozen=True)
class Parts:
    """What a recipe describes, and the ``recipe`` with its model's and data's defaults."""

    module: PredictorModule
    data: TrialData
    trainer: L.Trainer
    recipe: dict[str, Any]


def build(settings: Training) -> Parts:
    """Check a recipe, and build its parts."""
    refuse_unknown_arguments("model", settings.model, PredictorModule)
    _refuse_idle_keys(settings)
    scenario, curriculum = _checked_data(settings.data)
    predictor, entry = _predictor(_inherited(settings), scenario)
    options = trainer_options(TRAINER_DEFAULTS | settings.trainer, REFUSED)
    if "ModelCheckpoint" in str(options.get("callbacks")):
        options["enable_checkpointing"] = True

    # The predictor is built as evaluation and loading build it, so that all see the same values.
    model = settings.model | {"predictor": {"class_path": "torchotfs.Hold"}}
    data = settings.data | {"seed": settings.seed, "channels": None}
    cli = _command_line(model=model, data=data, trainer=options)
    cli.model.predictor = predictor
    config = yaml.safe_load(cli.parser.dump(cli.config, skip_none=False))
    del config["data"]["seed"]
    config["model"]["predictor"] = entry
    config["data"]["scenario"] = scenario.model_dump(mode="json")
    config["data"]["curriculum"] = curriculum.model_dump(mode="json")
    if (channels := settings.data.get("channels")) is not None:
        cli.datamodule.mixture = mixture = Mixture(channels, scenario, curriculum)
        entries = [
            entry.model_dump(mode="json", exclude_defaults=True) for entry in mixture.entries
        ]
        config["data"]["channels"] = entries
        if cli.model.loss == "link" and not all(source.sends_frames for source in mixture.sources):
            raise ValueError("model.loss: link needs paths, not channel state or stored taps")
    recipe = settings.model_dump() | {"model": config["model"], "data": config["data"]}
    return Parts(cli.model, cli.datamodule, cli.trainer, recipe)


def defaults() -> dict[str, Any]:
    """Of a training recipe's keys, section by section."""
    model, data = (
        {name: x.default for name, x in signature.parameters.items() if x.default is not x.empty}
        for signature in map(inspect.signature, (PredictorModule, TrialData))
    )
    data |= {"scenario": Scenario.defaults(), "curriculum": Curriculum.defaults()}
    return Training.defaults() | {"model": model, "data": data}


def _refuse_idle_keys(settings: Training) -> None:
    def changed(section: str, key: str) -> bool:
        cls = PredictorModule if section == "model" else TrialData
        default = inspect.signature(cls).parameters[key].default
        return bool(getattr(settings, section).get(key, default) != default)

    for section, keys in TEST_KEYS.items():
        for key in keys:
            if changed(section, key):
                raise ValueError(
                    f"{section}.{key} has no effect on training, which takes data.training_trials"
                    " and data.curriculum"
                )
    if changed("model", "bits_per_symbol") and not changed("model", "loss"):
        raise ValueError("model.bits_per_symbol has no effect with this loss")


def _checked_data(data: dict[str, Any]) -> tuple[Scenario, Curriculum]:
    refuse_unknown_arguments("data", data, TrialData)
    if "seed" in data:
        raise ValueError("data.seed: set the recipe's own seed, which covers the data")
    scenario = Scenario.parse(data.get("scenario") or {}, "data.scenario")
    for key in Scenario.model_fields:
        if key not in SCENARIO_KEYS and scenario.sets(key):
            raise ValueError(f"data.scenario.{key} has no effect on training; see data.curriculum")
    if idle := scenario.idle_keys():
        key, by = idle.popitem()
        raise ValueError(f"data.scenario.{key} has no effect with this {by}")
    curriculum = Curriculum.parse(data.get("curriculum") or {}, "data.curriculum")
    curriculum.draw(scenario, seeds_of("train", 0, [0]))
    return scenario, curriculum


def _inherited(settings: Training) -> Any:
    """``model.predictor``, with what it leaves to ``start_from``."""
    entry = settings.model.get("predictor") or {}
    if not settings.start_from or not isinstance(entry, dict) or "init_args" in entry:
        return settings.model.get("predictor")
    stored = checkpoints.read_checkpoint(checkpoints.locate(settings.start_from))
    if "class_path" not in entry and str(stored.get("class")) not in checkpoints.OWN_CLASSES:
        raise ValueError(
            f"start_from holds a {stored.get('class')!s:.80}, which is not the package's own; "
            "name that class as model.predictor.class_path"
        )
    if "class_path" not in entry:
        checkpoints.load_predictor(
            settings.start_from
        )  # It checks the sizes that the file asks for.
    return {"class_path": stored.get("class"), "init_args": stored.get("arguments"), **entry}


def _predictor(entry: Any, scenario: Scenario) -> tuple[nn.Module, dict[str, Any]]:
    """A recipe's predictor, and its entry with the plain defaults, which a release may change."""
    if not isinstance(entry, dict) or not isinstance(entry.get("class_path"), str):
        raise ValueError(f"model.predictor must have a class_path, got {entry!r:.60}")
    refuse_unknown_keys(entry, ("class_path", "init_args"), "model.predictor")
    cls, given = import_class(entry["class_path"], nn.Module), entry.get("init_args") or {}
    refuse_unknown_arguments("model.predictor.init_args", given, cls)
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(cls).parameters.items()
        if type(parameter.default) in (bool, int, float, str)
        and name not in from_scenario(cls, scenario)
    }
    return construct(cls, given, scenario), entry | {"init_args": defaults | given}


class _CommandLine(LightningCLI):
    def instantiate_trainer(self, **kwargs: Any) -> L.Trainer:
        return make_trainer(**dict(self.config_init["trainer"]))


def _command_line(**sections: Any) -> LightningCLI:
    try:
        return _CommandLine(
            PredictorModule,
            TrialData,
            args=copy.deepcopy(sections),  # The parser rewrites lists in place.
            run=False,
            save_config_callback=None,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            parser_kwargs={"exit_on_error": False},
        )
    except Exception as error:  # The parser and a recipe's callbacks raise many kinds.
        raise ValueError(" ".join(str(error).split())[:300]) from error
