import time

import numpy as np
import pytest
import scipy.io

import jaxcp

SIONNA = """EbNo [dB] |  BER |  BLER | bit errors | num bits | block errors | num blocks | status
-------------------------------------------------------------------------------------
 1.0 | 9e-01 | 4e-01 | 9 | 10 | 4 | 10 |iter: 0/100\r 1.0 | 1e-01 | 4e-01 | 10 | 100 | 4 | 10 |done
 2.0 | 1e-02 | 1e-01 | 10 | 1000 | 10 | 100 |done
 3.0 | 0e+00 | 0e+00 | 0 | 1000 | 0 | 100 |reached max iterations

Simulation stopped as no error occurred @ EbNo = 3.0 dB.
"""
FIGURE = r"""\begin{semilogyaxis}[xlabel={$E_b/N_0$ [dB]}, ylabel=BER, xmin=1]
% \addplot coordinates {(1,0.5)};
\addplot[mark=o, mark options={fill=red}] coordinates {(1,0.1) +- (0,0.01) (2, 1e-2)};
\addplot+ table[row sep=crcr, x=snr, y=ber]{%
fer snr ber\\
0.9 1 0.2\\
0.5 2 0.03\\
};
\legend{soft, {hard, slow}}
\end{semilogyaxis}"""


def read(tmp_path, text, name="a.csv", **options):
    (tmp_path / name).write_bytes(text.encode())
    return {curve.label: curve for curve in jaxcp.read_curves(tmp_path / name, **options)}


def rates(curves):
    return {label: list(curve.rate) for label, curve in curves.items()}


def test_sionna_pgfplots_and_a_workspace(tmp_path):
    assert rates(read(tmp_path, SIONNA, "log.txt")) == {"log": [0.1, 0.01, 0]}
    assert rates(read(tmp_path, FIGURE, "a.tex")) == {
        "soft": [0.1, 0.01],
        "hard, slow": [0.2, 0.03],
    }
    scipy.io.savemat(tmp_path / "w.mat", {"EbNo": [1, 2], "ber": [0.1, 0.01], "n": 16})
    (curve,) = jaxcp.read_curves(tmp_path / "w.mat")
    np.testing.assert_allclose([curve.ebn0_db, curve.rate], [[1, 2], [0.1, 0.01]])


@pytest.mark.parametrize(
    "names",
    [
        ["BER BP", "BER min-sum"],
        ["BER float", "BER 4 bits", "BER 6 bits"],
        ["BER (max-log)", "BER (max iter 8)"],
        ["BER Chase", "BER min-sum", "BER max-star"],
    ],
)
def test_a_word_in_a_name_drops_no_curve(tmp_path, names):
    values = [0.2, 0.1, 0.3][: len(names)]
    curves = read(tmp_path, f"EbN0,{','.join(names)}\n1,{','.join(map(str, values))}\n")
    assert rates(curves) == {name: [x] for name, x in zip(names, values, strict=True)}
    assert all(curve.low is None for curve in curves.values())


@pytest.mark.parametrize("bounds", ["BLER_low,BLER_high", "low_FER,high_FER"])
def test_an_interval_goes_to_its_own_rate(tmp_path, bounds):
    text = f"EbN0,Bit error probability,Frame error probability,{bounds}\n1,0.1,0.9,0.8,0.95\n"
    ber, fer = (read(tmp_path, text, metric=metric)["a"] for metric in ("ber", "fer"))
    assert (ber.rate, ber.low, fer.rate, fer.low, fer.high) == (
        (0.1,),
        None,
        (0.9,),
        (0.8,),
        (0.95,),
    )


def test_an_axis_that_is_no_snr_stays_its_own(tmp_path):
    with pytest.warns(UserWarning, match="The axis is 'OSNR"):
        curves = read(tmp_path, "OSNR (dB),BER\n12,0.1\n13,0.01\n")
    assert jaxcp.plot_curves(list(curves.values())).axes[0].get_xlabel() == "OSNR (dB)"
    (tmp_path / "b.csv").write_text("EbN0,BER\n1,0.1\n")
    with pytest.raises(ValueError, match="do not share an axis"):
        jaxcp.read_curves(tmp_path / "a.csv", tmp_path / "b.csv")


@pytest.mark.filterwarnings("ignore:The axis is")
@pytest.mark.parametrize(
    ("title", "axis"),
    [
        ("# BER against OSNR in dB", "OSNR in dB"),
        ("# BER of the OSNR sweep", "OSNR"),
        ("BER vs. launch power", "launch power"),
        ("# BER against OSNR\ndB,BER", "OSNR"),
        ("# BER against Es/N0 at 0 dBm", "esn0"),
        ("# Chase versus Pyndiah: BER over Eb/N0", "ebn0"),
    ],
)
def test_a_title_names_the_axis(tmp_path, title, axis):
    (curve,) = read(tmp_path, f"{title}\n12,0.1\n13,0.01\n").values()
    assert (curve.axis, curve.ebn0_db, curve.rate) == (axis, (12, 13), (0.1, 0.01))


def test_advice_names_pythons_arguments(tmp_path):
    with pytest.raises(ValueError, match='Plot it with metric="fer"'):
        read(tmp_path, "EbN0,FER\n1,0.1\n")


def test_a_bare_snr_is_not_converted(tmp_path):
    with pytest.raises(ValueError, match="Name that column EbN0 or EsN0"):
        read(tmp_path, "SNR,BER\n1,0.1\n", rate=0.5)


@pytest.mark.slow
def test_the_time_grows_with_the_rows_and_no_faster(tmp_path):
    began = time.process_time()
    rows = "".join(f"{row / 1000},0.1\n" for row in range(30_000))
    assert len(read(tmp_path, f"EbN0,BER\n{rows}")["a"].rate) == 30_000
    assert time.process_time() - began < 10
