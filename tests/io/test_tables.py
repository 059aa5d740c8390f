import numpy as np
import pytest

import jaxcp

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not name its|The axis is snr)")

AFF3CT_STYLES = """[metadata]
title=made up
[trace]
# Es/N0 | Eb/N0 ||      FRA |   BE |  FE |      BER |      FER || SIM_THR |    ET/RT
#  (dB) |  (dB) ||          |      |     |          |          ||  (Mb/s) | (hhmmss)
  -1.00 |  1.00 ||      200 | 4000 | 100 | 2.00e-02 | 5.00e-01 ||   0.500 | 00h00'01
   0.00 |  2.00 |  1.55e+08 |  310 |  31 | 2.00e-09 | 2.00e-07 ||   0.500 | 10h00'00  x
   1.00 |  3.00 ||     1000 |    0 |   0 | 0.00e+00 | 0.00e+00 ||   0.500 | 00h00'09 *
"""


def test_aff3cts_files(tmp_path):
    (path := tmp_path / "a.txt").write_text(AFF3CT_STYLES)
    (curve,) = jaxcp.read_curves(path)
    assert curve[:3] == ("AFF3CT made up", (1, 2, 3), (2e-2, 2e-9, 0))
    assert curve.high[2] == pytest.approx(3.7e-3, rel=0.01)
    assert jaxcp.read_curves(path, metric="fer")[0].rate == (0.5, 2e-7, 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "2.5,0.01\n3,1e-4\n",
        "Meßreihe 7\r\n\r\nEb/N0;BER\r\n2,5;0,01\r\n;\r\n3;1,0E-04\r\n",
        "# snr ber\n3.0\t0.0001\n2.5\t0.01",
        '"snr","ber"\r"2.5","0.01"\r"3","1e-4"\r',
        "BER,note,Eb/N0 (dB)\n0.01,first,2.5\n1e-4,,3\n",
        ",snr,ber\n0,2.5,0.01\n1,3.0,0.0001\n",
    ],
)
def test_two_columns_however_they_were_saved(tmp_path, text, encoding):
    (path := tmp_path / "c.csv").write_bytes(text.encode(encoding))
    assert jaxcp.read_curves(path)[0][1:3] == ((2.5, 3), (0.01, 1e-4))


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("1,0.1\n2,n/a\n", "line 2, column 2.*'n/a'"),
        ("1,0.1\n2,nan\n", "line 2"),
        ("", "no row"),
        ("snr,ber\nn/a,0.1\n2,0.01\n", "line 2, column 1"),
        ("#DIV/0!,0.1\n2,0.01\n", "line 1, column 1"),
    ],
)
def test_stray_values_are_reported_with_their_place(tmp_path, text, hint):
    (path := tmp_path / "c.csv").write_text(text)
    with pytest.raises(ValueError, match=hint):
        jaxcp.read_curves(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("h.txt", "1 1 0 0\n0 1 1 1\n"),
        ("h.txt", "H\n1100\n0111\n"),
        ("h.txt", "(4,2) code\nH = [1 1 | 0 0\n 0 1 | 1 1]\n"),
        ("h.txt", "   0  1  2  3\n0  1  1  0  0\n1  0  1  1  1\n"),
        ("h.csv", "2 4\n1,1,0,0\n0,1,1,1\n"),
        ("h.txt", "1,00 1,00 0,00 0,00\n0,00 1,00 1,00 1,00\n"),
        ("h.csv", "1;1;0;0\n0;1;1;1\n"),
        ("h.alist", "4 2\n2 3\n1 2 1 1\n2 3\n1 0\n1 2\n2 0\n2 0\n1 2 0\n2 3 4\n"),
        ("h.txt", "4 2\n2 3\n1 2 1 1\n2 3\n1\n1 2\n2\n2\n1 2\n2 3 4\n"),
    ],
)
def test_matrices(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    np.testing.assert_array_equal(jaxcp.read_matrix(tmp_path / name), [[1, 1, 0, 0], [0, 1, 1, 1]])


def test_a_damaged_first_row_of_bits_is_no_title(tmp_path):
    (tmp_path / "h.txt").write_text("1O01011\n0101110\n")
    with pytest.raises(ValueError, match="line 1"):
        jaxcp.read_matrix(tmp_path / "h.txt")
