"""Each stage of each link, on bits from SHAKE-128. docs/links.md credits the implementations that
gave these digests."""

import hashlib

import numpy as np
import pytest

import jaxcp
from jaxcp.links import comtech, openroadm
from jaxcp.links.base import bits_of
from tests.small import slow


def shake(bits):
    return np.unpackbits(np.frombuffer(hashlib.shake_128(b"link").digest(bits // 8), np.uint8))


def digest(values):
    values = np.ascontiguousarray(values)
    data = (
        values.astype("c8").view("f4").astype("i1")
        if values.dtype.kind == "c"
        else np.packbits(values)
    )
    return hashlib.sha256(data.tobytes()).hexdigest()[:16]


STAGES = {
    "openroadm-qpsk": "64dc889473640c1c c28f56cc00dd9440 f53b681fd06be107 72a56b00aaaead55 "
    "2504cbea4e6c98cf 23821caac30d1691",
    "openroadm-16qam": "34cc640bc628c602 5fe96475fbe6cdd9 a65fd54053f6382d c32511f6dc85e9b3 "
    "5b80748c224e5e9a 7174090c43dc17a7",
}


@pytest.mark.parametrize("name", STAGES)
def test_every_stage_of_the_open_roadm_line(name):
    link = jaxcp.make_link(name)
    payloads = shake(2 * link.payload_bits).reshape(2, -1)
    coded, symbols = np.array(list(link.coded_frames(payloads))), link.encode(payloads)
    framed = symbols.reshape(2, -1, 2)
    stages = [
        [openroadm.with_crcs(x) for x in payloads],
        [link.adapt(x).T for x in payloads],
        coded.swapaxes(0, 1),
        coded.reshape(2, -1)[:, openroadm.line_order(link.line[0].size)],
        framed[:, link.places],
        framed,
    ]
    assert [digest(np.array(x)) for x in stages] == STAGES[name].split()
    payload, crcs = link.recover(link.adapt(payloads[0]))
    assert (payload == payloads[0]).all() and crcs.all()


def test_the_crc_and_the_scrambler():
    text = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert (openroadm.crc(text) == bits_of(0xFC891918, 32)).all()
    assert np.packbits(openroadm.scrambler(64)).tobytes().hex() == "ffff4e9105d2131f"


def test_comtechs_frames_and_a_row_from_a_live_carrier():
    link = jaxcp.make_link("comtech-tpc78")
    symbols = link.encode(shake(2 * link.payload_bits))
    assert digest(np.c_[symbols.real, symbols.imag] < 0) == "a73d281f534a4b5f"
    row = np.unpackbits(np.frombuffer(bytes.fromhex("C4F8BCC968AA9CF2E47A0F398B55570B"), np.uint8))
    assert not (link.code.row.parity_check_matrix @ row % 2).any()
    assert set(np.packbits(row[:120] ^ comtech.scrambler()[24:144])) == {0xF3}


@pytest.mark.parametrize(
    ("blocks", "expected"), [slow(1, "c3ef63e268aba194"), (2, "e60d28a645d27e41")]
)
def test_g709(blocks, expected):
    assert digest(jaxcp.g709().encode(shake(blocks * 244_736))) == expected


def test_a_word_of_g709_corrects_three_errors_and_detects_four():
    code, random = jaxcp.g709().component, np.random.default_rng(0)
    sent = np.asarray(code.encode(random.integers(0, 2, (600, 990))))
    weights = np.arange(600) % 5
    errors = random.random(sent.shape).argsort(1) < weights[:, None]
    errors[3] = np.isin(range(1022), [0, 1, 1021])
    words, success = jaxcp.bdd(code, sent ^ errors)
    np.testing.assert_array_equal(success, weights < 4)
    np.testing.assert_array_equal(words[weights < 4], sent[weights < 4])


@pytest.mark.parametrize(
    "name", [slow(x) for x in ("anchor", "ideal", "sabm", "pyndiah", "recall2")]
)
def test_every_kind_of_decoder_corrects_three_errors_in_a_word_of_g709(name):
    code = jaxcp.g709()
    decoder = jaxcp.make_decoder(name, code, p=1, iterations=1)
    llr = np.random.default_rng(0).uniform(2, 12, (2, 512, 510)).astype(np.float32)
    llr[1, 7, [0, 200, 509]] = -4.5  # the last block's bits lie in one word only
    sent = np.zeros(llr.size, np.uint8)
    assert not decoder.decode(decoder.init(), llr.ravel(), sent=sent).bits.any()
