from functools import cache
from random import Random

import pytest

from bench.fuzz import TARGETS, Target

target = cache(Target)
PARSERS = [(name, parser) for name in TARGETS for parser in target(name).parsers]


@pytest.mark.parametrize(("name", "parser"), PARSERS)
def test_nothing_but_a_clean_refusal_comes_of_bad_bytes(name, parser):
    rng, seeds = Random(1), target(name).seeds(parser)
    for case in rng.choices(seeds, k=25):
        for _ in range(3):
            target(name).feed(case := target(name).mutated(case, rng))
