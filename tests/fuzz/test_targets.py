from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import fuzz


@cache
def seeds(name):
    return fuzz.TARGETS[name][1]()


@pytest.mark.parametrize("name", fuzz.TARGETS)
@given(rng=st.randoms(use_true_random=True))
def test_nothing_but_a_clean_refusal_comes_of_bad_bytes(name, rng):
    for seed in rng.choices(seeds(name), k=20):
        fuzz.TARGETS[name][0](fuzz.mutated(name, seed, rng))
