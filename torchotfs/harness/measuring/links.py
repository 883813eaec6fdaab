"""Experiments in which a user's receiver is one more method."""

from collections.abc import Collection
from typing import Annotated, ClassVar, Self

from pydantic import model_validator

from torchotfs._support.text import suggest
from torchotfs.files.checkpoints import shipped_predictors
from torchotfs.files.settings import OneOrMore
from torchotfs.harness.experiment import Experiment
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.scenarios.link_keys import LinkSettings
from torchotfs.harness.scenarios.predictors import BUILT_IN
from torchotfs.harness.scenarios.scenario import Scenario

RESERVED = ("pilot", "pilot_tuned", "pilot_training", "perfect", "bound", "tracked", "theory")

SHORTHANDS = {
    f"pilot_{name}": LinkSettings.parse({"layout": name, "pdr_db": -10.0})
    for name in ("box", "spread")
}
"""Methods that stand for an entry of ``links``."""


class WithLinks(Experiment):
    """An experiment that also measures each of its ``links``, on the same channels and noise.

    Attributes:
        links: By the name of the method, the parts in which it differs from the scenario.
            ``pilot_box`` and ``pilot_spread`` need only be named in ``methods``.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("pilot", "perfect")

    methods: Annotated[list[str], OneOrMore] = ["pilot", "perfect"]
    links: dict[str, LinkSettings] = {}

    @model_validator(mode="after")
    def _spell_out_shorthands(self) -> Self:
        own = {name: x for name, x in self.links.items() if x != SHORTHANDS.get(name)}
        named = {name: SHORTHANDS[name] for name in self.methods if name in SHORTHANDS}
        vars(self)["links"] = named | own
        return self

    @property
    def other_methods(self) -> tuple[str, ...]:
        return (*self.OWN_METHODS, *(SHORTHANDS | self.links))

    def check(self, scenario: Scenario) -> None:
        ours = {*RESERVED, *self.OWN_METHODS, *BUILT_IN, *shipped_predictors(), *self.predictors}
        if taken := [name for name in self.links if name in ours]:
            raise ValueError(f"links.{taken[0]}: another method has that name")
        super().check(scenario)
        beliefs = ["pilot", "perfect", *self.build_predictors(scenario)] if self.links else []
        for name, link in self.links.items():
            _check_link(name, link, beliefs)
        self.link_schemes(scenario)

    def link_schemes(self, scenario: Scenario, table: int = 1) -> list[Scheme]:
        """A scheme for each of ``links``."""
        schemes = []
        for name, settings in self.links.items():
            own = scenario.model_copy(update=settings.parts)  # It shares the loaded channel.
            with_layout = settings.belief == "pilot" or settings.layout
            link = own.pilot_link(pdr_db=settings.pdr_db) if with_layout else own.data_link()
            if settings.belief == "pilot" and not link.layout.has_pilot:
                raise ValueError(f"links.{name}: {own.layout} sends no pilot, so set a belief")
            schemes.append(Scheme(name, link, table=table, belief=settings.belief))
        return schemes

    def heading(self, scenario: Scenario) -> str:
        lines = [super().heading(scenario)]
        for name, link in self.links.items():
            parts = [f"{key} {part}" for key, part in link.parts.items()]
            lines.append(f"{name}: {', '.join([*parts, f'taps from {link.belief}'])}")
        return "\n".join(lines)


def _check_link(name: str, link: LinkSettings, beliefs: Collection[str]) -> None:
    if link.belief not in beliefs:
        hint = suggest(link.belief, beliefs)
        raise ValueError(f"links.{name}: the belief {link.belief} is no method of this run; {hint}")
    if link.belief == "perfect" and "perfect" not in name:
        raise ValueError(f"links.{name} gets the true taps, so its name must hold `perfect`")
    idle = ("estimator",) if link.layout else ("estimator", "pdr_db")
    for key in idle if link.belief != "pilot" else ():
        if link.sets(key):
            raise ValueError(f"links.{name}.{key} has no effect with the belief {link.belief}")
