import pytest

from anyk.common.codes.degrees import (
    constant_degree,
    growth_transitions,
    ideal_soliton,
    robust_soliton,
)


def test_growth_transitions_are_the_papers():
    assert growth_transitions(500, 4) == pytest.approx([344.1, 518.1, 611.5], abs=0.05)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 40])
def test_any_number_of_sources_has_sound_distributions(count):
    for degrees in (ideal_soliton(count), robust_soliton(count, 0.1, 0.5)):
        assert sum(degrees.chances) == pytest.approx(1)
        assert min(degrees.chances) > 0
        assert (degrees.at(0), degrees.at(1 - 1e-12)) == (1, count)
    transitions = growth_transitions(count, 32)
    assert list(transitions) == sorted(transitions)
    assert len(transitions) == min(count, 32) - 1


def test_the_solitons():
    assert ideal_soliton(4).chances == pytest.approx([1 / 4, 1 / 2, 1 / 6, 1 / 12])
    # R = 0.1 · √40 · ln 80 = 2.77, so the spike is at 40 / R.
    chances = robust_soliton(40, 0.1, 0.5).chances
    assert [d + 1 for d in range(2, 40) if chances[d] > chances[d - 1]] == [14]


def test_the_constant_degree_distribution():
    chances = constant_degree(0.5).chances
    assert len(chances) == 13
    assert (chances[0], chances[1], chances[12]) == pytest.approx(
        [0.3125 / 1.3125, 0.5 / 1.3125, 1 / 12 / 1.3125]
    )
