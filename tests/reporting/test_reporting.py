import csv
import io
import json
import math
import re
from collections import Counter
from pathlib import Path

import pytest

import ecc_jax
from ecc_jax import Result, codes, reporting
from ecc_jax.reporting import published
from ecc_jax.results.tally import StoppingRule
from ecc_jax.simulation.sweep import code_record
from tests.helpers import ROOT, read_tsv

HOSTILE = r"=A1|[b]_x$\frac{$ & 100% <i>"


def result_with(errors, code="bch_63_45", name="mine"):
    """A million frames a point, with 9 wrong bits in each bad one."""
    result = Result(code_record(codes.get(code)), {"name": name}, "awgn", False, "plain", 0)
    for level, count in errors.items():
        point = result.new_point(level, StoppingRule(1, 1, 1))
        point.tallies[0].frames, point.tallies[0].bursts = 10**6, +Counter({9: count})
        result.points.append(point)
    return result


def rows_of(*results, **options):
    return list(csv.DictReader(io.StringIO(reporting.table(results, "csv", **options))))


def test_cells_are_negative_logs_and_bounds_are_marked():
    result = result_with({4.0: 7000, 8.0: 0})
    [row] = rows_of(result)
    assert (
        float(row["4 dB low"])
        < float(row["4 dB"])
        == round(-math.log(1e-3), 2)
        < float(row["4 dB high"])
    )
    assert (row["8 dB"], row["8 dB low"], row["8 dB high"]) == ("", "12.51", "")
    assert "> 12.51" in reporting.table([result])


def test_published_rows_are_cited_and_follow_the_codewords():
    ours, *theirs = rows_of(result_with({4.0: 10}), published=True)
    assert ours["source"] == "measured"
    assert all(row["source"].startswith("not ours: ") for row in theirs)
    assert [row["4 dB"] for row in theirs if row["decoder"].startswith("ECCM")] == ["7.01"]
    impostor = ecc_jax.Code(codes.get("bch_63_45").parity_check[:, ::-1], "bch_63_45")
    assert len(rows_of(result_with({4.0: 10}, impostor), published=True)) == 1


def test_the_gap_to_ml_is_horizontal_and_never_extrapolated():
    [row] = rows_of(result_with({5.0: 2130, 9.0: 1}), ml_gap=True)  # ML has 2.13e-3 at 4 dB
    assert (row["dB from ML at 5 dB"], row["dB from ML at 9 dB"]) == ("1.00", "")


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("terminal", HOSTILE),
        ("csv", "'" + HOSTILE),
        ("markdown", r"=A1\|\[b\]\_x\$\\frac{\$ \& 100% \<i\>"),
        (
            "latex",
            r"=A1\textbar{}{[}b{]}\_x\$\textbackslash{}"
            r"frac\{\$ \& 100\% \textless{}i\textgreater{}",
        ),
    ],
)
def test_users_text_stays_text_in_tables(form, expected):
    text = reporting.table([result_with({4.0: 10}, name=HOSTILE + "\n\x1b[2J")], form)
    assert expected in text
    assert "\x1b" not in text


def test_users_text_stays_text_in_plots(tmp_path):
    results = [result_with({4.0: 10, 5.0: 0}, name="_hidden $\\oops{$"), result_with({4.0: 0})]
    results[0].code["name"] = "$\\oops{$"
    reporting.plot(results, tmp_path / "plot.svg", published=True)
    drawing = (tmp_path / "plot.svg").read_text()
    assert "_hidden $\\oops{$" in drawing
    assert "not ours" in drawing


def test_report_writes_files_but_overwrites_none(run, tmp_path):
    result_with({4.0: 10}).save("r.json")
    run("report", "r.json", "r.json", "--output=t.tex", "--plot=p.pdf")
    assert "mine (2)" in (tmp_path / "t.tex").read_text()
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")
    assert "--overwrite" in run("report", "r.json", "--plot=p.pdf", status=2)
    assert "an input" in run("report", "r.json", "--output=r.json", "--overwrite", status=2)


def test_later_work_is_compared_by_its_frame_error_rate(run, reference):
    for row in read_tsv(reference / "recent_results.tsv"):
        entries = published.recent(code_record(codes.get(row["code"])))
        rates = [math.exp(-entry.figures.get(float(row["ebn0_db"]), 0)) for entry in entries]
        assert pytest.approx(float(row["fer"])) in rates
    stored = json.loads((ROOT / "docs/results/pretrained/bch_63_45.json").read_text())["results"]
    Path("r.json").write_text(json.dumps(stored["one pass, ours, plain"]))
    bits, _, frames = run("report", "r.json", "--published").partition("-ln(BER)")
    assert "lebidan" not in bits
    assert re.search(r"recurrent ECCT +not ours: Le Bidan, lebidan/sbnd +3.29 +5.80", frames)
