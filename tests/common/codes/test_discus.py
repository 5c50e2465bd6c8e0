import pytest
from hypothesis import given
from hypothesis import strategies as st

from anyk.common.codes.discus import reed_solomon
from anyk.common.codes.discus.coding import Rate
from anyk.common.codes.discus.numerals import HOLE, cut_numbers
from anyk.common.codes.discus.syndromes import decode_samples, make_syndromes
from anyk.common.errors import InputError
from anyk.deploy.discus import make_coding

SYMBOLS = st.integers(0, 2**16 - 1)


@given(st.lists(SYMBOLS, min_size=1, max_size=60), st.integers(0, 8), st.data())
def test_2t_syndromes_correct_any_t_symbols(word, t, data):
    wrong = data.draw(st.dictionaries(st.integers(0, len(word) - 1), SYMBOLS, max_size=t))
    guess = [wrong.get(at, symbol) for at, symbol in enumerate(word)]
    assert reed_solomon.corrected(guess, reed_solomon.syndromes(word, 2 * t)) == word


@given(st.randoms(use_true_random=False), st.integers(1, 12), st.integers(1, 1100))
def test_samples_come_back_exactly_or_not_at_all(rng, bits, count):
    samples = [rng.randrange(-9999, 9999) for _ in range(min(count, 20))] * (count // 20 or 1)
    syndromes = make_syndromes(samples, Rate("r", bits, 3))
    noise = (1 << bits >> 2) - 1 if bits > 2 else 0
    # A bias is one error, and an outlier two.
    near = [each + 500 + (at % 2 * 2 - 1) * noise for at, each in enumerate(samples)]
    near[len(near) // 2] += 20_000
    assert decode_samples(syndromes, bits, near) == samples
    assert decode_samples(syndromes, bits, samples[::-1]) in (None, samples)
    assert decode_samples(syndromes, bits, [*samples, 0]) is None


def test_the_syndromes_alone_do_not_hold_the_samples(rng):
    samples = [rng.randrange(2**16) for _ in range(1000)]
    syndromes = make_syndromes(samples, Rate("r", 4, 2))
    assert syndromes.size_bytes == 1000 * 4 // 8 + 2 * 4 + 8
    assert decode_samples(syndromes, 4, [0] * 1000) is None


@pytest.mark.parametrize(
    ("field", "step", "readings", "coded"),
    [
        ("2", "0.01", [b"a 1.5", b"b -0.25", b"c 3", b"d 3.00", b"e 1e2", b"f"], [0, 1, 2]),
        ("2", "0,01", [b"a;1,50", b"b;-7,25", b"c;3,00", b"d;3,001", b"e;-0,00"], [0, 1, 2]),
        ("t", "0.5", [b'{"t": 20.0}', b'{"n":20.5,"t":20.5}', b'{"t":20.7}'], [0, 1]),
        ("3", "0.0098", [b"1,2,19.9884", b"1,2,19.3024", b"1,2,19.4"], [0, 1]),
        ("1", "1.0", [b"2.5", b"3.5", b"4"], [0, 1]),
        ("1", "10", [b"15", b"-5", b"007"], [0, 1]),
    ],
)
def test_only_numbers_that_can_be_written_back_are_cut_out(field, step, readings, coded):
    coding = make_coding(field, None, step)
    cut = cut_numbers(readings, coding)
    assert list(cut.samples) == coded
    for at, sample in cut.samples.items():
        assert cut.holed[at].replace(HOLE, cut.style.write(sample, coding)) == readings[at]


@pytest.mark.parametrize("step", ["0", "-1", "x", "nan", "inf", "1e-13", "1e99999999999"])
def test_a_bad_step_is_refused(step):
    with pytest.raises(InputError):
        make_coding("1", None, step)
