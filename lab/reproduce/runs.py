"""Runs a study's cases over several seeds, each only once however many figures use it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from anyk.common.progress import OnProgress
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.lab.parallel import Run

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
Result = Any


@dataclass(frozen=True)
class Case:
    """A call of `experiment(blueprint, seed, **choices)`. With no design, no blueprint is
    passed."""

    experiment: Callable[..., Result]
    design: Design | None
    choices: Mapping[str, object]

    def __call__(self, seed: int) -> Result:
        # No paper compacts.
        design = self.design and replace(self.design, seed=seed, compact_after_s=0)
        meshes = [blueprint_of(design)] if design else []
        return self.experiment(*meshes, seed=seed, **self.choices)


def case(experiment: Callable[..., Result], design: Design | None, **choices: object) -> Case:
    return Case(experiment, design, choices)


class Runs:
    """Runs cases on a pool, and caches their results by case and seed."""

    def __init__(self, run: Run, *, is_quick: bool, first_seed: int = 1) -> None:
        self.is_quick = is_quick
        self.on_progress: OnProgress | None = None
        self._run = run
        self._first_seed = first_seed
        self._results: dict[tuple[str, int], Result] = {}

    def sized(self, quick: T, full: T) -> T:
        return quick if self.is_quick else full

    def measure(self, cases: Mapping[K, Case], seeds: int) -> dict[K, list[Result]]:
        """Each case's results, by seed."""
        numbers = range(self._first_seed, self._first_seed + seeds)
        # Studies list their largest cases last, and those had best start first.
        jobs = {
            (repr(each), seed): partial(each, seed)
            for each in reversed(list(cases.values()))
            for seed in numbers
            if (repr(each), seed) not in self._results
        }
        for done, (name, result) in enumerate(zip(jobs, self._run([*jobs.values()]), strict=True)):
            self._results[name] = result
            if self.on_progress:
                self.on_progress(done + 1, len(jobs))
        return {
            key: [self._results[repr(each), seed] for seed in numbers]
            for key, each in cases.items()
        }


def column(results: list[Result], *path: str | int) -> list[Any]:
    """The same entry of each result."""
    for step in path:
        results = [each[step] for each in results]
    return results
