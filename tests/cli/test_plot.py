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


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.log", "EbN0=2, BER=1.00e-01, FER=0.6\nEbN0=3, BER=2.00e-03, FER=0.07\n"),
        (
            "c.log",
            "n=256, p=5\n[09:01] Run 1 Eb/N0 = 2 dB; pre-FEC BER = 0,2; BER = 0,1\n"
            "[09:07] Run 2 Eb/N0 = 3 dB; pre-FEC BER = 0,1; BER = 0,002\nDone in 360 s.\n",
        ),
        ("c.txt", "Target: EbN0=3, BER=1e-3\nEbN0,BER\n2,0.1\n3,0.002\n"),
        ("c.json", '{"n": 256, "ebno_db": [2, 3], "ber": [0.1, 0.002], "bler": [0.6, 0.07]}'),
        ("c.json", '[{"ebn0": 2, "ber": 0.1}, {"ber": 0.002, "ebn0": 3}]'),
    ],
)
def test_logs_and_json(cli, name, text):
    assert plotted(cli, text, name=name)[:2] == ("ebn0_db", {"c": [[2, 0.1], [3, 0.002]]})


@pytest.mark.parametrize("text", ['{"ebn0": [2, 3], "ber": [0.1]}', "[1, 2]", "{}"])
def test_other_json_is_refused_as_no_curve(cli, text):
    Path("c.json").write_text(text)
    outcome = cli("plot c.json --out o.csv")
    assert outcome.status == 2 and "holds no curve" in outcome.err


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
