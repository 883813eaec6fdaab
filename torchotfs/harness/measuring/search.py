"""The one local search over frame layouts, for every waveform.

A caller numbers its layouts by whole steps from a first guess, and says how to score them.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

Choice = TypeVar("Choice", bound=Hashable)

Steps = tuple[int, ...]
"""How far a choice lies from the first guess, in each of its settings."""


def moved(at: Steps, setting: int, step: int) -> Steps:
    """``at``, with one setting moved."""
    return (*at[:setting], at[setting] + step, *at[setting + 1 :])


class Search(Generic[Choice]):
    """Hill climbing that scores each choice once. ``None`` stands for a choice that cannot be.

    Args:
        score: Of several choices, which then share one pass over the trials. More is better.
        least_gain: The share by which a step must raise the score.

    Attributes:
        scores: Of all choices so far.
    """

    def __init__(
        self, score: Callable[[list[Choice]], Iterable[float]], least_gain: float = 0.0
    ) -> None:
        self._score, self._least_gain = score, least_gain
        self.scores: dict[Choice, float] = {}

    def ranked(self, choices: Iterable[Choice | None]) -> list[Choice]:
        """The distinct ``choices``, the best first. Equals keep their order."""
        given = [choice for choice in dict.fromkeys(choices) if choice is not None]
        if new := [choice for choice in given if choice not in self.scores]:
            self.scores.update(zip(new, self._score(new), strict=True))
        return sorted(given, key=lambda choice: -self.scores[choice])

    def coordinate_ascent(
        self, build: Callable[[Steps], Choice | None], at: Steps, sweeps: int = 1
    ) -> Steps:
        """Move along one setting after another while that gains: forwards, or else backwards."""
        for setting in [*range(len(at))] * sweeps:
            start = at
            for step in 1, -1:
                while self._gains(build(at), build(onward := moved(at, setting, step))):
                    at = onward
                if at != start:
                    break
        return at

    def steepest_ascent(self, build: Callable[[Steps], Choice], at: Steps) -> Steps:
        """Take the best step in any one setting, until none gains."""
        while True:
            around = [at, *(moved(at, i, step) for i in range(len(at)) for step in (1, -1))]
            choices = [build(steps) for steps in around]
            if not self._gains(choices[0], best := self.ranked(choices)[0]):
                return at
            at = around[choices.index(best)]

    def _gains(self, here: Choice | None, there: Choice | None) -> bool:
        if here is None or there is None:
            return False
        self.ranked([here, there])
        return self.scores[there] > self.scores[here] * (1 + self._least_gain)
