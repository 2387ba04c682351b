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
    assert "of a (1024, 512) code" in reporting.table([result_with({3.0: 10}), polar])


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


@pytest.mark.parametrize(
    "name", ["post-ln", "low rank", "message passing", "high SNR", "info bottleneck", "p = 3"]
)
def test_a_curves_name_is_only_a_name(tmp_path, name):
    _, curve = read(tmp_path, f"EbN0,BER (BP),BER ({name})\n4,1e-2,2e-2\n")
    assert (curve.name, curve.rates) == (name, {"ber": {4: 2e-2}})


ORDINARY = {
    "an axis for each": "EbN0,FER (a),EbN0,FER (b)\n1,0.3,3,0.1\n2,0.2,4,0.05",
    "each axis behind": "FER (a),EbN0,FER (b),EbN0\n0.3,1,0.1,3\n0.2,2,0.05,4",
    "named axes first": "EbN0 (b);EbN0 (a);FER (a);FER (b)\n3;1;0,3;0,1\n4;2;0,2;0,05",
    "tables in turn": "EbN0 FER\n1 0.3\n2 0.2\n\nEbN0 FER\n1 0\n3 0.1\n4 0.05",
    "a # in a name": "EbN0,FER,label\n1,0.3,#1\n2,0.2,#1\n3,0.1,#2\n4,0.05,#2",
    "a linear axis too": "SNR (linear),Eb/N0 (dB),FER a,FER b\n1.26,1,0.3,\n1.58,2,0.2,\n"
    "2,3,,0.1\n2.5,4,,0.05\n\nMeasured by Ng, 2024",
}


@pytest.mark.filterwarnings("ignore:a curve saw no error")
@pytest.mark.parametrize("form", ORDINARY)
def test_each_curve_lies_at_its_own_levels(tmp_path, form):
    rates = [curve.rates["fer"] for curve in read(tmp_path, ORDINARY[form])]
    assert rates == [{1: 0.3, 2: 0.2}, {3: 0.1, 4: 0.05}]


def test_a_rate_beside_its_logarithm_is_one_curve(tmp_path):
    [curve] = read(tmp_path, "Eb/N0\tFER\t-ln(FER)\n2\t0.5\t0.69\n")
    assert curve.rates == {"fer": {2: 0.5}}


def test_a_log_lies_along_the_axis_that_is_given(tmp_path):
    assert read(tmp_path, FORMS["a log"], axis="esn0_db")[0].axis == "esn0_db"
    with pytest.raises(InputError, match="its points are ebn0_db"):
        read(tmp_path, PLAIN, axis="esn0_db")


def test_a_trace_of_another_channel_says_so(tmp_path):
    head = "# * Channel ---\n#  ** Type = OPTICAL\n# Eb/N0 | BER | FER || SIM_THR\n"
    [curve] = read(tmp_path, head + "3 | 0.1 | 0.5 || 1")
    assert "theirs, on optical" in reporting.table([result_with({3.0: 10}), curve])


def test_a_folder_stands_for_its_results_and_not_its_hidden_files(run):
    result_with({3.0: 10}).save("folder/r.json")
    Path("folder/._r.json").write_bytes(b"\0\5\26\7")
    assert run("report", "folder") == run("report", "folder/r.json")
