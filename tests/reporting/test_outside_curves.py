"""Others' curves, as spreadsheets, AFF3CT and the authors' programs write them."""

import math
import re
from pathlib import Path

import pytest

from ecc_jax import InputError, reporting
from tests.reporting.test_reporting import result_with, rows_of

PLAIN = "EbNo,BLER,BER\n3,1.34e-01,2.96e-02\n4.5,6.40e-02,1.37e-02\n"
RATES = {"fer": {3: 0.134, 4.5: 0.064}, "ber": {3: 0.0296, 4.5: 0.0137}}
FORMS = {
    "plain": PLAIN,
    "semicolons and decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": PLAIN.replace(",", "\t").replace(".", ",").replace("\n", "\r\n"),
    "quoted decimal commas": re.sub(r"(\d)\.([^,\n]+)", r'"\1,\2"', PLAIN),
    "spaces": "# " + PLAIN.replace(",", "   ").replace("EbNo", "Eb/N0 (dB)"),
    "a title row": "\ufeffBER against Eb/N0, by Ng,,\n2024,,\n,,\n" + PLAIN + ",,\n",
    "pandas": ",ebn0_db,fer,ber,ber_low\n0,3,0.134,0.0296,0.02\n1,4.5,0.064,0.0137,0.01\n",
    "markdown": "| $E_b/N_0$ | FER | BER |\n|---|---|---|\n| 3 | 13.4% | 2.96% |\n|4.5|6.4%|1.37%|",
    "a log": "Test BER 3: 5.0e-01\nEpoch 2\nTest FER 3: 1.34e-01 4.5: 6.40e-02\n"
    "12:00 INFO Test BER 3: 2.96e-02 4.5: 1.37e-02\nTest -ln(BER) 3: 3.52e+00 4.5: 4.29e+00\n",
}


def read(tmp_path, content, **options):
    (tmp_path / "theirs.csv").write_text(content)
    return reporting.read_curves(tmp_path / "theirs.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    [curve] = read(tmp_path, FORMS[form])
    assert (curve.name, curve.axis) == ("theirs", "ebn0_db")
    assert curve.rates == {name: pytest.approx(rates) for name, rates in RATES.items()}


def test_several_curves_go_by_their_columns_or_by_a_column_of_names(tmp_path):
    wide = read(tmp_path, "Eb/N0;BER (BP);-ln(BER) ours\n3;0,1;2\n4;;3\n")
    long = read(
        tmp_path, f"decoder,EbN0,BER\nBP,3,0.1\nours,3,{math.exp(-2)}\nours,4,{math.exp(-3)}"
    )
    assert wide == long
    assert [curve.name for curve in wide] == ["BP", "ours"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("EbNo", "SNR (dB)"), "could be Eb/N0 or Es/N0"),
        (PLAIN.replace("2.96e-02", "0,0296"), "line 2 has 4 values for 3 columns"),
        (PLAIN.replace("2.96e-02", "2.96"), "line 2: 2.96 is no error rate"),
        (PLAIN.replace("2.96e-02", "#DIV/0!"), "line 2: '#DIV/0!' is not a number"),
        (PLAIN.replace("4.5", "3"), "line 3 repeats 3"),
        (PLAIN.replace(",BER", ",log10(BER)"), "must hold plain rates"),
        (PLAIN.partition("\n")[2], "no heading of a curve"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, content)


def test_aff3cts_output_gives_its_axis_and_its_code(reference):
    [polar] = reporting.read_curves(reference / "standards/curves/awgn_polar_1024_512_sc.txt")
    assert (polar.axis, polar.size, polar.rates["fer"][3]) == ("ebn0_db", (1024, 512), 1.54e-3)
    [bch] = reporting.read_curves(reference / "standards/curves/bsc_bch_255_131.txt")
    assert (bch.axis, bch.rates["message_ber"][0.4]) == ("probability", 0.397)
    with pytest.warns(
        UserWarning, match=r"is of a \(1024, 512\) code, but stands beside bch_63_45"
    ):
        reporting.table([result_with({3.0: 10}), polar])


def test_a_curve_stands_beside_ours_and_is_marked_as_not_ours(run, tmp_path):
    result_with({3.0: 10}).save("r.json")
    [curve] = read(tmp_path, PLAIN.replace("EbNo", "SNR"), axis="esn0_db")
    _, theirs = rows_of(result_with({3.0: 10}), curve)
    assert (theirs["source"], theirs[f"{3 - 10 * math.log10(45 / 63):g} dB"]) == (
        "not ours: theirs.csv",
        "3.52",
    )
    assert "--curve_axis=ebn0" in run("report", "r.json", "theirs.csv", status=2)
    output = run("report", "r.json", "theirs.csv", "--curve_axis=ebn0", "--plot=p.svg")
    assert re.search(r"theirs +not ours: theirs.csv +3.52 +4.29", output)
    assert "theirs (not ours: theirs.csv)" in Path("p.svg").read_text()
