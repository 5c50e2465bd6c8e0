"""Runs a figure's cases over several seeds, each only once however many figures use it."""

import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from anyk.common.errors import AnykError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.lab.parallel import Run
from anyk.lab.reproduce.results import Finished, Results, code_digest

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")
Result = Any


@dataclass(frozen=True)
class Case:
    """A call of `experiment(blueprint, seed, **choices)`. With no design, no blueprint is
    passed. The experiment is one of `lab/experiments`, and returns plain JSON values."""

    experiment: Callable[..., Result]
    design: Design | None
    choices: Mapping[str, object]

    def call(self, seed: int) -> str:
        """The same text in every process."""
        name = f"{self.experiment.__module__}.{self.experiment.__name__}"
        return f"{name}({self.design!r}, {seed}, {sorted(self.choices.items())!r})"

    def run(self, seed: int, code: str) -> Finished:
        if code != code_digest():
            raise AnykError("a worker has another version of anyk; install this one and restart it")
        began_at = time.thread_time()
        meshes = [blueprint_of(replace(self.design, seed=seed))] if self.design else []
        result = self.experiment(*meshes, seed=seed, **self.choices)
        return Finished(result, time.thread_time() - began_at)


def case(experiment: Callable[..., Result], design: Design | None, **choices: object) -> Case:
    # No paper compacts.
    return Case(experiment, design and replace(design, compact_after_s=0), choices)


class MissingRunsError(Exception):
    """A figure that was to be made of finished runs needs others."""


class Runs:
    """The runs of one figure. Those that `results` lacks go to `run`.

    `seeds` is a range, or else the first of as many as the figure asks for.
    """

    def __init__(
        self,
        results: Results,
        run: Run | None,
        seeds: range | int,
        on_progress: OnProgress = ignore_progress,
    ) -> None:
        self.is_quick = results.is_quick
        self.seeds = range(0)
        self.new_count = 0
        # By call, whether it ran now or earlier.
        self.cpu_s: dict[str, float] = {}
        self._results = results
        self._run = run
        self._chosen = seeds
        self._on_progress = on_progress

    def sized(self, quick: T, full: T) -> T:
        return quick if self.is_quick else full

    def choose_seeds(self, quick: int, full: int) -> int:
        """A figure calls this before it measures. Returns how many seeds each case gets."""
        chosen, count = self._chosen, self.sized(quick, full)
        self.seeds = chosen if isinstance(chosen, range) else range(chosen, chosen + count)
        return len(self.seeds)

    def measure(self, cases: Mapping[K, Case]) -> dict[K, list[Result]]:
        """Each case's results, by seed."""
        # Studies list their largest cases last, and those had best start first.
        jobs = {
            each.call(seed): partial(each.run, seed, code_digest())
            for seed in self.seeds
            for each in reversed(list(cases.values()))
        }
        found = {call: kept for call in jobs if (kept := self._results.get(call))}
        if missing := [call for call in jobs if call not in found]:
            if self._run is None:
                raise MissingRunsError
            self._on_progress(len(found), len(jobs))
            for index, finished in self._run([jobs[call] for call in missing]):
                self._results.put(missing[index], finished)
                found[missing[index]] = finished
                self.new_count += 1
                self._on_progress(len(found), len(jobs))
        self.cpu_s |= {call: each.cpu_s for call, each in found.items()}
        return {
            key: [found[each.call(seed)].result for seed in self.seeds]
            for key, each in cases.items()
        }


def column(results: list[Result], *path: str | int) -> list[Any]:
    """The same entry of each result."""
    for step in path:
        results = [each[step] for each in results]
    return results
