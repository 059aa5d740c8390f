import numpy as np
import pytest

import jaxcp

PARITY = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1], [1, 0, 1]])
HAMMGEN_H, HAMMGEN_G = np.c_[np.eye(3), PARITY.T], np.c_[PARITY, np.eye(4)]
TEXTBOOK_H, TEXTBOOK_G = np.c_[PARITY.T, np.eye(3)], np.c_[np.eye(4), PARITY]
LOW_RATE_G = jaxcp.bch(15, 7).generator_matrix


@pytest.mark.parametrize(
    ("rows", "reading", "generator"),
    [
        (TEXTBOOK_H, {}, TEXTBOOK_G),
        (HAMMGEN_H, {"message_at": "last"}, HAMMGEN_G),
        (TEXTBOOK_G, {"matrix": "generator"}, TEXTBOOK_G),
        (HAMMGEN_G, {"matrix": "generator", "message_at": "last"}, HAMMGEN_G),
        (LOW_RATE_G, {"matrix": "generator"}, LOW_RATE_G),
    ],
)
def test_a_matrix_needs_just_what_it_leaves_open(rows, reading, generator):
    np.testing.assert_array_equal(jaxcp.linear_code(rows, **reading).generator_matrix, generator)
    for name, value in reading.items():
        with pytest.raises(ValueError, match=f'{name}="{value}"'):
            jaxcp.linear_code(rows, **reading | {name: None})


def test_commands_ask_where_the_message_lies_only_for_a_users_data(cli):
    np.savetxt("h.txt", HAMMGEN_H, "%d")
    np.savetxt("g.txt", TEXTBOOK_G, "%d")
    np.save("m.npy", message := np.random.default_rng(0).integers(0, 2, (3, 4, 4)))
    for line, remedy in [
        ("encode m.npy --out c.npy --code h.txt", "--message-at last for"),
        ("simulate --ebn0 3 --code g.txt", "--matrix generator or --matrix checks."),
        ("simulate --code h.txt", "Give one of --ebn0"),
    ]:
        outcome = cli(line)
        assert outcome.status == 2 and remedy in outcome.err
    assert cli("encode m.npy --out c.npy --code h.txt --message-at last").status == 0
    np.testing.assert_array_equal(np.load("c.npy"), HAMMGEN_G.T @ message @ HAMMGEN_G % 2)


@pytest.mark.slow
def test_a_code_is_not_decoded_short_of_its_radius_unasked():
    checks, reading = jaxcp.bch(63, 36).parity_check_matrix, {"message_at": "last"}
    with pytest.raises(ValueError, match=r"may correct 5 errors.*radius=4"):
        jaxcp.linear_code(checks, **reading)
    assert jaxcp.linear_code(checks, **reading, radius=4).radius == 4


@pytest.mark.parametrize("name", ["544,514", "528,514", "204,188", "32,28"])
def test_a_reed_solomon_code_is_named_and_no_bch_code_offered(name):
    with pytest.raises(ValueError, match="Reed-Solomon") as caught:
        jaxcp.component_code(name)
    assert "BCH" not in str(caught.value)
