from pathlib import Path

import pandas as pd
import pytest

AFF3CT = "#  {:>6} |  FRA |  BE |  FE |      BER |      FER || SIM_THR\n"
ROW = "   {:>6} |  200 | 750 | 100 | {:.2e} | 5.00e-01 ||    1.00"


def plotted(cli, text, options="", name="c.txt"):
    Path(name).write_bytes(text.encode())
    outcome = cli(f"plot {name} --out o.csv {options}")
    assert outcome.status == 0, outcome.err
    table = pd.read_csv("o.csv")
    curves = table.groupby("curve", sort=False)
    return table.columns[1], {k: x.iloc[:, 1:3].to_numpy().tolist() for k, x in curves}, outcome.err


@pytest.mark.parametrize(
    ("text", "options", "axis", "curves"),
    [
        ("SNR_dB,EbN0_dB,BER\n-1,2,0.1\n", "", "ebn0_db", {"c": [[2, 0.1]]}),
        ("Es/N0 (dB),BER\n-1,0.1\n", "", "esn0_db", {"c": [[-1, 0.1]]}),
        ("Es/N0 (dB),BER\n-1,0.1\n", "--rate 0.1", "ebn0_db", {"c": [[9, 0.1]]}),
        ("SNR,BER\n-1,0.1\n", "", "snr_db", {"c": [[-1, 0.1]]}),
        ("EbN0,FER\n2,0.5\n", "--metric fer", "ebn0_db", {"c": [[2, 0.5]]}),
        ("# EbN0 BER FER\n2 0.1 0.5\n", "--metric fer", "ebn0_db", {"c": [[2, 0.5]]}),
        ("EbN0 (dB)  BER (%)\n2  5\n", "", "ebn0_db", {"c": [[2, 0.05]]}),
        (
            "EbN0,BER a,BER b\n2,0.1,\n3,,0.2\n",
            "",
            "ebn0_db",
            {"BER a": [[2, 0.1]], "BER b": [[3, 0.2]]},
        ),
        ("p,EbN0,BER\n4,2,0.1\n5,2,0.2\n", "", "ebn0_db", {"p=4": [[2, 0.1]], "p=5": [[2, 0.2]]}),
        ("0, 1.004\n1, 0.5\n", "", "ebn0_db", {"c": [[0, 1], [1, 0.5]]}),
        (
            "a,,b,\nX,Y,X,Y\n1,0.1,2,0.2\n3,0.01,,\n",
            "",
            "ebn0_db",
            {"a": [[1, 0.1], [3, 0.01]], "b": [[2, 0.2]]},
        ),
        (
            (AFF3CT.format("Eb/N0") + ROW.format(1, 0.1) + "\n") * 2,
            "",
            "ebn0_db",
            {"AFF3CT c, run 1": [[1, 0.1]], "AFF3CT c, run 2": [[1, 0.1]]},
        ),
        (
            AFF3CT.format("Eb/N0") + ROW.format(1, 0.3) + " *\r" + ROW.format(1, 0.1) + "\n",
            "",
            "ebn0_db",
            {"AFF3CT c": [[1, 0.1]]},
        ),
        (
            AFF3CT.format("EP") + ROW.format(0.07, 0.1),
            "",
            "pre_fec_ber",
            {"AFF3CT c": [[0.07, 0.1]]},
        ),
        (
            "#  ** Type = BEC\n" + AFF3CT.format("EP") + ROW.format(0.4, 0.1),
            "",
            "erasure",
            {"AFF3CT c": [[0.4, 0.1]]},
        ),
    ],
)
def test_columns_are_found_by_their_names(cli, text, options, axis, curves):
    assert plotted(cli, text, options)[:2] == (axis, curves)


@pytest.mark.parametrize("suffix", ["csv", "dat"])
def test_our_own_output_reads_back(cli, suffix):
    expected = plotted(cli, "decoder,Es/N0,BER\n=a b,1,0.1\n=a b,2,0.01\nc,1,0.2\n")[:2]
    assert cli(f"plot c.txt --out own.{suffix}").status == 0
    assert plotted(cli, Path(f"own.{suffix}").read_text(), name=f"again.{suffix}")[:2] == expected


def test_a_guess_is_stated(cli):
    remarks = plotted(cli, "1,0.1\n2,0.01\n")[2]
    assert "--axis" in remarks and "--metric" in remarks
    assert "Warning" not in plotted(cli, "EbN0,BER\n1,0.1\n")[2]


@pytest.mark.parametrize(
    ("texts", "hint"),
    [
        (["EbN0,FER\n2,0.5\n"], "--metric fer"),
        (["EbN0,BER\n2,0.5\n", "EsN0,BER\n2,0.5\n"], "--rate"),
        (["1,0.1,0.5\n2,0.01,0.2\n"], "name each"),
        (["EbN0,log10(BER)\n2,-3\n"], "plain error rates"),
    ],
)
def test_what_is_ambiguous_names_its_remedy(cli, texts, hint):
    for number, text in enumerate(texts):
        Path(f"{number}.csv").write_text(text)
    outcome = cli(f"plot {' '.join(f'{i}.csv' for i in range(len(texts)))} --out f.png")
    assert outcome.status == 2 and hint in outcome.err


def test_results_against_the_pre_fec_ber(cli):
    cli("simulate --code 8,4 --decoder ibdd --half-iterations 0 --pre-fec-ber 0.02 --out r.csv")
    assert cli("plot r.csv --axis pre-fec-ber --shannon --out f.svg").status == 0
    assert "pre-FEC BER" in Path("f.svg").read_text()
    axis, curves, _ = plotted(cli, Path("r.csv").read_text(), "--axis pre-fec-ber")
    assert axis == "pre_fec_ber" and next(iter(curves.values()))[0] == pytest.approx(
        [0.02] * 2, rel=0.3
    )
