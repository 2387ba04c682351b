"""Bounds, gains in dB, and tables and figures that go into a paper as they are."""

import contextlib
import itertools
import math
import re
import shutil
import subprocess
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special

import ecc_jax
from ecc_jax import Code, InputError, bounds, classical, codes, reporting
from ecc_jax.codes import weights
from ecc_jax.reporting import crossings
from ecc_jax.results.intervals import Sample, plain_rate
from tests.helpers import BCH, BP, THOROUGH, codebook, counts, exactly, frames_of, thorough
from tests.reporting.test_reporting import HOSTILE, result_with, rows_of


def test_the_bounds_meet_the_published_figures():
    levels = [0.89277, 1.33129, 1.64448]
    assert bounds.normal_approximation(1000, 500, levels) == pytest.approx([1e-2, 1e-4, 1e-6], 1e-3)
    assert weights.distribution(codes.get("bch_63_45"))[:9] == (1, *[0] * 6, 3411, 23877)
    assert bounds.union("bch_63_45", [4, 5]) == pytest.approx([3.92e-3, 6.84e-5], 2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_weights_and_the_union_bound_are_those_of_brute_force(seed):
    random = np.random.default_rng(seed)
    k, n = random.integers(2, 13), 70 if seed == 0 else 16
    code = Code.from_generator(np.hstack([np.eye(k), random.integers(0, 2, (k, n - k))]))
    code = codes.get(code, punctured="0,15") if seed % 2 else code
    sizes = code.transmitted(codebook(code)).sum(axis=1)
    assert list(weights.distribution(code)) == list(
        np.bincount(sizes, minlength=len(code.sent) + 1)
    )
    union = special.ndtr(-np.sqrt(2 * code.rate * 10**0.7 * sizes[1:])).sum()
    assert bounds.union(code, 7) == pytest.approx(min(union, 1))


def test_codes_gives_the_minimum_distance_or_says_why_not(run):
    assert "minimum distance: 3\nfirst weights: A_3 = 7, A_4 = 7, A_7 = 1" in run(
        "codes", "hamming_7_4"
    )
    assert "minimum distance: not known, since its 2^64 words" in run("codes", "ccsds_128_64")


CURVES = {
    "uncoded BER": lambda db: special.ndtr(-math.sqrt(2 * 10 ** (db / 10))),
    "uncoded FER": lambda db: 1 - special.ndtr(math.sqrt(2 * 10 ** (db / 10))) ** 32,
    "a waterfall": lambda db: special.ndtr(-9 * (10 ** (db / 20) - 1.5)),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_interval_of_the_required_ebn0_covers_the_closed_form(name):
    curve, random, trials, least = (
        CURVES[name],
        np.random.default_rng(0),
        1000 if THOROUGH else 60,
        1,
    )
    for step, errors in itertools.product([0.5, 2], [20, 200, 100_000]):
        covered, widths = 0, []
        for _ in range(trials):
            target, rates = 10 ** random.uniform(-4, -2), {}
            truth = optimize.brentq(lambda db, at=target: curve(db) - at, 0, 12)
            for level in truth + step * (np.arange(-2, 2) + random.random()):
                frames = int(min(errors / max(curve(level), 1e-99), 1e18))
                seen = int(random.binomial(frames, curve(level)))
                rates[level] = plain_rate(Sample(frames, +Counter({1: seen})), 1)
            # Noise can put every point on one side of the target. That refusal counts as a miss.
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
                found = crossings.required(rates, target, "it")
                covered += found.low <= truth <= found.high
                widths.append(found.high - found.low)
        least = min(least, covered / trials)
        assert np.median(widths) < (1.2 if errors == 20 else 0.45)
    print(f"least coverage of {name}: {least:.3f}")
    assert least >= 0.93


def test_a_gain_is_horizontal_has_an_interval_over_seeds_and_is_never_extrapolated(run):
    slow, fast = (result_with({3.0 + shift: 10_000, 4.0 + shift: 100}) for shift in (1, 0))
    gain = reporting.gain(fast, slow, fer=1e-3)
    assert gain.estimate == pytest.approx(1, abs=0.01)
    assert 0.8 < gain.low < 1 < gain.high < 1.2
    assert fast.required_ebn0(ber=1e-3 / 7).estimate == pytest.approx(3.55, abs=0.05)
    with pytest.raises(InputError, match=r"does not reach 1e-06.* up to about 5 dB"):
        fast.required_ebn0(fer=1e-6)
    with pytest.raises(InputError, match="add a point at 2 dB"):
        fast.required_ebn0(fer=0.1)
    runs = [result_with({3.0: 10_000 * size, 4.0: 100 * size}) for size in (1, 2, 1)]
    for seed, each in enumerate(runs):
        each.seed = seed
    mean, alone = (each.required_ebn0(fer=1e-3) for each in (reporting.over_seeds(runs), fast))
    assert mean.high - mean.low > 2 * (alone.high - alone.low)
    slow.save("slow.json")
    fast.save("fast.json")
    assert re.search(
        r"mine \(2\) +3\.5\d \[.*\] +1\.00 \[",
        run("report", "slow.json", "fast.json", "--gain_at=fer=1e-3"),
    )
    assert "add points up to" in run("report", "slow.json", "--gain_at=1e-9")


def three_decoders(code="bch_63_45"):
    errors = {"BP": (1000, 500), HOSTILE: (500, 490), "third": (2000, 900)}
    return [result_with({4.0: a, 5.0: b}, code, name) for name, (a, b) in errors.items()]


def test_the_papers_layout_has_a_row_a_code_and_marks_only_a_clear_best():
    results = three_decoders() + three_decoders("bch_31_16")[:1]
    header, _, first, second, *_ = reporting.table(results, "markdown", layout="paper").splitlines()
    assert header.startswith("| code | BP, 4 dB | BP, 5 dB | =A1\\|")
    assert re.findall(r"\*\*([\d.]+)±", first) == [f"{-math.log(500e-6 / 7):.2f}"]
    assert second.endswith("| - | - | - | - |")
    bare = reporting.table(results, "csv", layout="paper", intervals=False, rates=True)
    assert bare.splitlines()[1].startswith("bch_63_45,1.429e-04,7.143e-05,")
    assert ",\"'=A1" in bare


def test_a_decoder_on_another_h_is_named_beside_the_papers_figures():
    graphs = codes.get("bch_31_16"), codes.get("bch_31_16").sparse(31)
    results = [result_with({4.0: 100}, code) for code in graphs]
    for result in results:
        result.decoder["kind"] = "bp"
    assert "matrices" not in reporting.table(results[:1], published=True) + reporting.table(
        results[1:]
    )
    assert "31 checks. The papers use" in reporting.table(results[1:], published=True)
    assert "mine, checks=15: native H, 15 checks; mine, checks=31: H " in reporting.table(
        results, layout="paper"
    )
    with pytest.raises(InputError, match="did you mean ECCT"):
        reporting.table(results, published=["ECT"])


def test_a_figure_fits_its_columns_has_truetype_fonts_and_shows_what_was_chosen(run):
    three_decoders()[0].save("r.json")
    chosen = "--metric=fer", "--bounds=normal,union"
    for name, flags, points in (
        ("one", chosen, 250.56),
        ("two", ["--published=ECCT,BP-50"], 513.36),
    ):
        run("report", "r.json", f"--plot={name}.pdf", *flags)
        content = Path(f"{name}.pdf").read_bytes()
        assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", content)[1]) == points
        assert (b"/Type3" in content, b"/FontFile2" in content) == (False, True)
    panel = Figure().subplots()
    reporting.plot(three_decoders()[:1], ax=panel, published=["ECCT"])
    labels = [text.get_text() for text in panel.get_legend().get_texts()]
    assert (len(labels), labels[1][:4]) == (2, "ECCT")
    assert "needs --plot" in run("report", "r.json", "--bounds=normal", status=2)


def test_costs_stand_beside_the_rates_and_can_be_plotted(run):
    for steps in (2, 9):
        exactly(classical.bp(BCH, steps), 2, 500, count_flops=True, output=f"{steps}.json")
    output = run(
        "report", "2.json", "9.json", "--costs", "--format=csv", "--against=flops", "--plot=c.png"
    )
    flops = [float(line.rpartition(",")[2]) for line in output.splitlines()[1:3]]
    [cost] = ecc_jax.diagnostics.cost(
        classical.bp(BCH, 9), ecc_jax.Result.load("9.json"), timed=False
    )
    assert flops[0] < flops[1] == round(cost.flops)
    assert "no weights to plot" in run(
        "report", "2.json", "--against=weights", "--plot=w.png", status=2
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and IEEEtran")
def test_tables_and_figures_compile_in_ieeetran_without_an_overfull_box(run):
    results = three_decoders() + three_decoders("polar_128_96")
    names = [f"{index}.json" for index in range(len(results))]
    for result, name in zip(results, names, strict=True):
        result.save(name)
    run("report", *names, "--layout=paper", "--published", "--output=wide.tex", "--plot=wide.pdf")
    run("report", names[0], "--layout=paper", "--output=one.tex", "--plot=one.pdf", "--columns=1")
    labels = "--labels=Größe $\\lambda = 10^{-3}$ à 5%,Nun\u0303ez \u03c3 ≤ 1 & $x_i$"
    flags = *names[:2], labels, "--math_labels", "--published=DDECC,ECCT"
    run("report", *flags, "--layout=paper", "--output=math.tex", "--plot=math.pdf", "--metric=ber")
    Path("paper.tex").write_text(
        r"\documentclass[journal]{IEEEtran}\usepackage{graphicx}\begin{document}Text."
        r"\input{math}\begin{figure}\includegraphics{math}\end{figure}"
        r"\input{wide}\input{one}\begin{figure}\includegraphics{one}\end{figure}"
        r"\begin{figure*}\includegraphics{wide}\end{figure*}\end{document}"
    )
    log = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], capture_output=True, text=True, check=True
    )
    assert "Overfull" not in log.stdout


@thorough
def test_a_wrong_ebn0_reaches_the_noise_level_and_the_llrs_alike():
    told = exactly(BP, 3, 2000, assumed_ebn0_offset=-6)
    sent, received = frames_of(BCH, 3, 0, 2000)
    bits = BP(received.signal, received.sigma * 10**0.3).bits
    assert told.at(3).bit_errors == np.sum(bits != sent) != exactly(BP, 3, 2000).at(3).bit_errors
    assert told.label == "BP-5, told -6 dB"
    both = [
        exactly(decoder, 3, 500, code=BCH, assumed_ebn0_offset=5)
        for decoder in (lambda llr: llr + 3, lambda signal, sigma: 2 * signal / sigma**2 + 3)
    ]
    assert counts(both[0]) == counts(both[1])
    with pytest.raises(InputError, match="assumed_ebn0_offset needs bpsk"):
        exactly(BP, 3, 10, assumed_ebn0_offset=1, modulation="qam16")


@pytest.mark.parametrize(("name", "values"), [("width", (4, 16)), ("schedule", ("a", "b"))])
def test_a_column_is_one_decoder_on_every_code(name, values):
    def result(code, value, errors):
        made = result_with({4.0: errors}, code)
        made.decoder[name] = value
        return made

    first, second = values
    results = result("bch_63_45", first, 10), result("bch_63_45", second, 1000)
    rows = rows_of(*results, result("bch_63_51", second, 100), layout="paper", intervals=False)
    cells = [[row[f"mine, {name}={value}, 4 dB"] for value in values] for row in rows]
    assert cells == [["13.46", "8.85"], ["", "11.16"]]


def test_equal_labels_lose_no_row():
    results = [result_with({4.0: count}) for count in (10, 100, 1000)]
    rows = rows_of(*results, labels=["a", "a", "a (2)"])
    assert [row["4 dB"] for row in rows] == ["13.46", "11.16", "8.85"]


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("ldpc_49_24", "LDPC(49,24)"),
        ("polar_64_32_crc16", "Polar(64,32) CRC-16"),
        ("nr_ldpc_128_64", "5G LDPC(128,64)"),
        ("mine_7_4", "mine_7_4"),
    ],
)
def test_in_print_a_code_has_the_name_that_papers_give_it(name, printed):
    result = result_with({4.0: 100})
    result.code["name"] = name
    assert printed in reporting.table([result], layout="paper")
    assert printed.replace("_", r"\_") in reporting.table([result], "latex")
    assert reporting.plot([result]).axes[0].get_title() == printed
    assert rows_of(result, layout="paper")[0]["code"] == name


def legend_of(result, **options):
    reporting.plot([result], ax=(panel := Figure().subplots()), **options)
    return panel.get_legend().get_texts()


def test_a_formula_in_a_label_is_typeset_only_when_asked_and_runs_no_macro():
    result, labels = result_with({4.0: 100}), [r"$\lambda = 2$ for 5$_a"]
    for layout in ("long", "paper"):
        text = reporting.table([result], "latex", labels=labels, layout=layout, math_labels=True)
        assert r"$\lambda = 2$" in text
        assert r"5\$\_a" in text
    assert r"\$\textbackslash{}lambda" in reporting.table([result], "latex", labels=labels)
    assert labels[0] in reporting.table([result], labels=labels, math_labels=True)
    [plain], [typeset] = (legend_of(result, labels=labels, math_labels=it) for it in (False, True))
    assert (plain.get_parse_math(), typeset.get_text()) == (False, r"$\lambda = 2$ for 5\$_a")
    for label in (r"$\input{secret}$", "$a & b$", r"$\frac{$"):
        with pytest.raises(InputError, match="formula"):
            reporting.table([result], "latex", labels=[label], math_labels=True)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        ({}, "N=6 d=128"),
        ({"num_layers": 2, "width": 32}, "N=2 d=32"),
        ({"num_layers": 3, "width": 8}, "N=6 d=128"),
    ],
)
def test_a_published_decoder_comes_at_the_size_of_the_run_or_else_the_largest(size, expected):
    result = result_with({4.0: 100})
    result.decoder |= size
    assert [row["decoder"] for row in rows_of(result, published=["DDECC"])] == [
        "mine",
        f"DDECC {expected}",
    ]
    [_, theirs] = legend_of(result, published=["DDECC"])
    assert theirs.get_text().startswith(f"DDECC {expected} (not ours")


def test_a_cell_that_our_copy_of_the_paper_lacks_has_a_note():
    result = result_with({4.0: 100, 6.0: 100}, "ldpc_49_24")
    text = reporting.table([result], published=["DDECC"])
    assert re.search(r"(?s)DDECC N=6 d=128 .* \? +11\.42\n.*unreadable in our copy", text)
    assert "unreadable" not in reporting.table([result], published=["BP-5"])


@pytest.mark.parametrize("layout", ["long", "paper"])
@pytest.mark.parametrize("intervals", [True, False])
def test_a_cell_of_fewer_than_ten_errors_is_marked(layout, intervals):
    def marks(*results):
        return reporting.table(results, layout=layout, intervals=intervals).count("‡")

    assert marks(result_with({4.0: 10, 5.0: 9, 6.0: 0})) == 2
    runs = [result_with({4.0: 5}) for _ in range(2)]
    runs[1].seed = 1
    assert marks(reporting.over_seeds(runs)) == 0


def test_a_report_on_a_run_that_was_never_swept_says_how_to_sweep_it(run, workdir):
    shutil.copytree(workdir, "w")
    command = re.search(r"`ecc-jax (.*)`", run("report", "w", status=2))[1]
    run(*command.split(), "--max_frames=100")
    assert "direct (mlp)" in run("report", "w")
