import hashlib

import numpy as np
import pytest

import jaxcp
from tests import reference
from tests import reference_coupled as literal

WORD = jaxcp.ebch(16, 11)


def assert_codewords(words, n, k):
    words = np.array(words)
    checks = np.array(reference.galois_bch(n - 1, k).H, int)
    assert not (words[:, :-1] @ checks.T % 2).any() and not (words.sum(1) % 2).any()


def test_the_known_answer_of_ofec(cli):
    data = hashlib.shake_128(b"ofec").digest(42 * 3552 // 8)
    np.save("u.npy", np.unpackbits(np.frombuffer(data, np.uint8)))
    assert cli("encode u.npy --code ofec --out y.npy").status == 0
    y = np.load("y.npy")
    assert (
        hashlib.sha256(np.packbits(y).tobytes()).hexdigest()
        == "5463b8f1264806ab317a8f69b90fecb0eae86fef9c8631d499503159a94e9e9e"
    )
    assert_codewords(list(literal.ofec_words(y)), 256, 239)
    np.testing.assert_array_equal(jaxcp.ofec().message(y), np.load("u.npy"))


def own_map(i, j):
    return 3 * (i // 3 - 1 - j % 2) + (i + j) % 3, 15 - j


@pytest.mark.parametrize(
    ("code", "source"),
    [
        (jaxcp.staircase(WORD), literal.staircase_map(8)),
        (jaxcp.delayed_diagonal(WORD), literal.diagonal_map(8, 8)),
        (jaxcp.delayed_diagonal(WORD, 1), literal.diagonal_map(8, 1)),
        (jaxcp.zipper(WORD, own_map, 3, copies=6), own_map),
    ],
)
def test_every_word_has_a_zero_syndrome(code, source):
    message = np.random.default_rng(0).integers(0, 2, (2, 11 * code.dimension))
    sent, m = np.asarray(code.encode(message)), code.copies
    np.testing.assert_array_equal(code.message(sent), message)
    rows = sent[1].reshape(-1, 16 - m)
    np.testing.assert_array_equal(rows[:, : 11 - m].ravel(), message[1])
    places = (literal.places(source, 16, m, i) for i in range(len(rows)))
    assert_codewords([[rows[a, b - m] if a >= 0 else 0 for a, b in at] for at in places], 16, 11)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: jaxcp.ofec().encode(np.zeros(4000)), "whole blocks of 3552"),
        (lambda: jaxcp.zipper(WORD, lambda i, j: (i - 1 - j, 8), 1), "uses a bit twice"),
        (lambda: jaxcp.zipper(WORD, lambda i, j: (i - j, 8 + j), 1), "earlier period"),
        (lambda: jaxcp.zipper(WORD, lambda i, j: (i - 1, j), 1), "positions 8 to 15"),
        (lambda: jaxcp.zipper(WORD, own_map, 2), "does not repeat"),
        (lambda: jaxcp.staircase(jaxcp.bch(15, 11)), "must be even"),
        (lambda: jaxcp.staircase(jaxcp.ebch(16, 7)), "higher rate"),
        (lambda: jaxcp.make_decoder("ibdd", jaxcp.ofec(), window=10, sweeps=1), "spans 11"),
        (lambda: jaxcp.make_decoder("ibdd", jaxcp.ofec(), half_iterations=3), "whole iterations"),
        (
            lambda: jaxcp.make_decoder("ibdd", jaxcp.ProductCode(WORD), window=4, sweeps=1),
            "coupled",
        ),
    ],
)
def test_mistakes_name_the_remedy(call, hint):
    with pytest.raises(ValueError, match=hint):
        call()
