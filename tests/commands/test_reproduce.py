import dataclasses
import json
import math
import re
import sys
from pathlib import Path

import pytest

from ecc_jax import codes, storage
from ecc_jax.reporting import published
from ecc_jax.reporting.estimates import Estimate
from ecc_jax.simulation.sweep import code_record
from ecc_jax.storage import documents
from experiments.reproduction import (
    declarations,
    pictures,
    planning,
    records,
    running,
    scopes,
    verdicts,
)
from experiments.reproduction.findings import FULL, LEARNING, NARROWER, TOY, Findings, Key, Standing
from experiments.reproduction.quantities import MEASUREMENTS
from experiments.reproduction.verdicts import (
    AGREES,
    DISAGREES,
    NO_VERDICT,
    TOO_SHORT,
    UNRESOLVED,
    Claim,
)
from tests.helpers import ROOT, THOROUGH, TINY, as_flags, few, snapshot, thorough

NAMES = declarations.names()


def cells_of(path):
    return json.loads(Path(path).read_text())["cells"]


def test_every_table_and_figure_of_the_papers_is_listed(run):
    numbers = {
        "ddecc": ("1234", range(2, 9)),
        "eccfm": ("12456789", range(3, 13)),
        "eccm": ("123456789", range(2, 6)),
    }
    expected = {f"sbecc/{name}" for name in ("table", "unsigned", "sigma", "solver")}
    for paper, (tables, figures) in numbers.items():
        expected |= {f"{paper}/table_{number}" for number in tables}
        expected |= {f"{paper}/figure_{number}" for number in figures}
    assert set(re.findall(r"(?m)^(\w+/\w+) ", run("reproduce", "--list"))) == expected


def declared_as(name, size):
    """In the short form, on its first code alone."""
    experiment = declarations.read(name, size)
    return dataclasses.replace(experiment, codes=experiment.codes[: None if THOROUGH else 1])


@pytest.mark.parametrize("size", few(declarations.SIZES, 1))
def test_every_declaration_plans_and_finds_its_published_figures(size, tmp_path):
    for name in NAMES if THOROUGH else NAMES[1::8]:
        experiment = declared_as(name, size)
        cases = planning.cases(experiment, {}, storage.resolve(tmp_path))
        assert experiment.claims or not any(case.network for case in cases)
        running.check(experiment, cases, ())
        if experiment.published and size == "paper":
            paper, _, table = experiment.published.partition("/")
            printed = {
                entry.decoder
                for case in cases
                for entry in published.of_table(paper, table, planning.benchmark_name(case.code))
            }
            assert printed & {case.arm.theirs.replace("{step}", "1") for case in cases}, name
            assert printed <= {
                case.arm.theirs.replace("{step}", str(step)) for case in cases for step in (1, 2, 3)
            }, name


def test_a_code_is_known_by_its_own_name_and_by_the_papers():
    # The catalogue identifies this polar code as the Reed-Muller code that it also is.
    assert planning.entry_for(codes.get("polar_32_16"), {"polar_32_16": 1}) == 1
    renamed = codes.Code(codes.get("bch_63_45").parity_check, "mine")
    assert planning.entry_for(renamed, {"bch_63_45": 2}) == 2


def test_the_paper_size_has_the_papers_own_settings(tmp_path):
    cases = planning.cases(declared_as("ddecc/table_1", "paper"), {}, tmp_path)
    sizes = {
        (settings.num_layers, settings.width, settings.steps, settings.learning_rate)
        for settings in (case.network.config.settings for case in cases if case.network)
        if settings.method == "ddecc"
    }
    assert sizes == {(n, d, 2_000_000, 1e-4) for n in (2, 6) for d in (32, 64, 128)}
    cases = planning.cases(declared_as("eccm/table_1", "paper"), {}, tmp_path)
    first, second = next(case.jobs for case in cases if case.arm.label.startswith("AECCT"))
    assert [job.network.config.settings.ternary for job in (first, second)] == [False, True]
    assert second.start_from == first.folder


@pytest.mark.parametrize("name", ["all"] if THOROUGH else ["eccfm/table_9,eccfm/figure_8"])
def test_a_dry_run_gives_the_cost_and_the_missing_files_and_writes_nothing(run, tmp_path, name):
    output = run("reproduce", f"--experiment={name}", "--size=paper", "--dry_run")
    assert re.search(r"eccfm/table_9 +3 +3 +3 +6,000,000 +\d\.\de\+18 ", output)
    assert "eccfm/figure_8: ldpc_408_204 is left out, since it needs a file" in output
    assert not snapshot(tmp_path)


def judged(ours, theirs=(), runs="ab", scope=FULL, **claim):
    """`ours` has each decoder's figures by seed. The first is the paper's own."""
    keys = [Key("code", name, "", published.BER, 4, None) for name in ours]
    # Unless they are given, the published figures are ours, with the first decoder ahead.
    theirs = theirs or [sum(values) / len(values) for values in ours.values()]
    findings = Findings(theirs=dict(zip(keys, theirs, strict=False)))
    for key, values, run in zip(keys, ours.values(), runs, strict=False):
        findings.ours[key] = dict(enumerate(map(Estimate.exact, values)))
        findings.arms[key.arm] = Standing(scope, key == keys[0], run, seeds=len(values))
    found = verdicts.judge(Claim("so", **claim), findings)
    return found.verdict, verdicts.verdict_of([found], findings).on_the_paper


# The seeds differ far more than the decoders do, so only pairing can tell those apart.
PAIR = {"a": [5.10, 6.11, 7.12], "b": [5.0, 6.0, 7.0]}
SHORT = {"theirs": [7.0], "minus": "theirs", "above": -0.25, "needs_the_full_budget": True}


@pytest.mark.parametrize(
    ("ours", "claim", "verdict"),
    [
        (PAIR, {"of": "a", "minus": "b", "above": 0}, AGREES),
        (PAIR, {"theirs": [6.0, 6.1], "of": "b", "minus": "a", "above": 0}, DISAGREES),
        (PAIR, {"theirs": [6.4, 6.0], "of": "a", "minus": "b", "above": 0}, TOO_SHORT),
        (PAIR, {"theirs": [6.0, 6.3], "of": "b", "minus": "a", "above": 0}, TOO_SHORT),
        (PAIR, {"scope": NARROWER, "of": "a", "minus": "b", "above": 0}, TOO_SHORT),
        (PAIR, {"theirs": [6.3, 5.9], "of": "a", "minus": "b", "above": 0.3}, DISAGREES),
        (PAIR, {"of": "a", "minus": "b", "above": 0.1}, UNRESOLVED),
        (PAIR, {"of": "a", "over": "b", "above": 1, "below": 1.05}, AGREES),
        ({"a": [9.0], "b": [5.0]}, {"of": "a", "minus": "b", "above": 0}, UNRESOLVED),
        ({"a": [9.0], "b": [5.0]}, {"runs": "aa", "of": "a", "minus": "b", "above": 0}, AGREES),
        ({"a": [5.0]}, SHORT | {"scope": NARROWER}, UNRESOLVED),
        ({"a": [5.0]}, SHORT, DISAGREES),
        ({"a": [math.nan]}, {"above": 0}, UNRESOLVED),
        # The second has no published figure, and the first alone must not carry the claim.
        ({"a": [7.0], "b": [7.0]}, SHORT, UNRESOLVED),
    ],
)
def test_verdicts_follow_the_intervals(ours, claim, verdict):
    assert judged(ours, **claim) == (verdict, verdict)


@pytest.mark.parametrize(("platform", "verdict"), [("cpu", NO_VERDICT), ("gpu", AGREES)])
def test_a_timing_gives_a_verdict_only_on_the_papers_kind_of_device(platform, verdict):
    key = Key("code", "a", "", "frames a second", 4, None)
    findings = Findings(ours={key: {0: Estimate.exact(9)}}, platform=platform)
    findings.arms[key.arm] = Standing(FULL, True, "a")
    assert verdicts.judge(Claim("so", quantity=key.quantity, above=1), findings).verdict == verdict


@pytest.mark.parametrize(("undecoded", "verdict"), [(5.9, NO_VERDICT), (3.0, AGREES)])
def test_a_cell_that_hard_decisions_would_pass_gives_no_verdict(undecoded, verdict):
    key = Key("code", "a", "", published.BER, 4, None)
    findings = Findings({key: {0: Estimate.exact(6)}}, {key: 6.0}, undecoded={key: undecoded})
    findings.arms[key.arm] = Standing(FULL, True, "a")
    assert verdicts.judge(Claim("so", minus="theirs", above=-0.25), findings).verdict == verdict


def test_only_the_papers_own_network_gives_a_verdict_on_the_paper():
    assert judged(PAIR, scope=TOY, of="a", minus="b", above=0) == ("holds on a toy", NO_VERDICT)
    assert judged(PAIR, (5, 6), scope=TOY, of="b", minus="a", above=0) == (
        "fails on a toy",
        NO_VERDICT,
    )
    assert judged(PAIR, of="b", above=0) == (AGREES, NO_VERDICT)
    assert judged(PAIR, of="a", minus="b", level=5, above=0) == (UNRESOLVED, NO_VERDICT)
    # The paper's own table has the second ahead, so it claims nothing here.
    assert judged(PAIR, (5, 6), of="a", minus="b", above=0) == (UNRESOLVED, NO_VERDICT)


@pytest.mark.parametrize(
    ("name", "label", "changes", "scope"),
    [
        ("ddecc/table_1", "DDECC / N=6 d=32", {}, FULL),
        ("eccfm/table_1", "ECCFM", {}, NARROWER),
        ("eccfm/table_1", "ECCFM", {"width": 128}, FULL),
        ("eccfm/table_1", "ECCFM", {"num_layers": 2}, TOY),
        ("eccm/table_1", "ECCM", {"head": "per_bit"}, TOY),
        ("sbecc/table", "SB-ECC", {"parity_form": "native"}, TOY),
        ("sbecc/sigma", "told", {}, TOY),
    ],
)
def test_a_scope_follows_from_the_settings(tmp_path, name, label, changes, scope):
    experiment = declarations.read(name, "small")
    experiment = dataclasses.replace(experiment, codes=experiment.codes[:1])
    cases = planning.cases(experiment, changes, tmp_path)
    standing = scopes.standing(experiment, next(case for case in cases if case.arm.label == label))
    assert (standing.scope, standing.is_subject) == (scope, True)
    assert "batch_size=" in standing.differences
    assert not standing.has_full_budget


def test_a_classical_table_stands_beside_the_published_one(run):
    run("reproduce", "--experiment=eccm/table_3", "--codes=bch_63_45", "--ebn0=4", "--workdir=w")
    [cell] = cells_of("w/small/eccm/table_3.json")
    assert (cell["theirs"], cell["ours"][0]) == (4.84, pytest.approx(4.75, abs=0.08))
    page = Path("w/small/eccm/table_3.md").read_text()
    assert "no verdict (what ran: baselines alone)" in page
    assert "| baselines alone | agrees |" in page
    assert "did not run: bch_31_16, bch_63_36" in page
    assert "| the paper's, not ours | 4.84 |" in page
    assert Path("w/small/eccm/table_3.png").read_bytes().startswith(b"\x89PNG")


def test_a_report_of_the_first_format_opens():
    document = documents.read_json(ROOT / "tests/formats_of_reports/1.json", "reproduction")
    findings = records.findings_in(document)
    assert [list(findings.mean(key)) for key in findings.ours] == [
        cell["ours"] for cell in document["cells"]
    ]


@thorough
def test_a_changed_copy_shares_its_runs_and_resumes(run):
    run("reproduce", "--experiment=eccfm/table_4", "--copy_to=mine.toml")
    assert "exists" in run(
        "reproduce", "--experiment=eccfm/table_7", "--copy_to=mine.toml", status=2
    )
    text = Path("mine.toml").read_text().replace("two steps", "$2_steps$ | <b>")
    Path("mine.toml").write_text("\ufeff" + text.replace("iterations = 2", "iterations = 3"))
    flags = *as_flags(TINY), "--codes=hamming_7_4", "--seeds=0,1", "--ebn0=3", "--max_frames=300"
    output = run("reproduce", "--experiment=mine.toml", "--workdir=w", *flags)
    assert "The command line changed" in output
    assert r"\$2_steps\$ \| \<b\>" in Path("w/small/own/mine.md").read_text()
    assert len(list(Path("w/runs/hamming_7_4").iterdir())) == 2
    before = snapshot("w")
    assert run("reproduce", "--experiment=mine.toml", "--workdir=w", *flags) == output
    assert snapshot("w") == before
    cost = run("reproduce", "--experiment=eccfm/table_4", "--workdir=w", "--dry_run", *flags)
    assert re.search(r"eccfm/table_4 +4 +2 +0 +0 ", cost)


KINDS = [
    ("ddecc", "ber fer steps ber_by_step step_lengths failed_checks", "lengths"),
    ("ddecc", "syndromes perfect_steps reverse_field time throughput", "syndromes"),
    ("ddecc", "forward_paths arithmetic training_time", "paths"),
    ("ddecc", "reverse_field", "field"),
    ("eccfm", "steps_to_target reach learning_curve training_minutes", "curves"),
    ("direct", "attention", "attention"),
]


def test_a_learning_curves_frames_are_labelled_in_plain_text():
    findings, exact = Findings(), {0: Estimate.exact(5)}
    for frames in (10**4, 10**6):
        findings.ours[Key("code", "net", "", LEARNING, 4, frames)] = exact
    findings.theirs[Key("code", "net", "", published.BER, 4, None)] = 6
    findings.arms["code", "net", ""] = Standing(FULL, their_frames=10**8)
    with pictures.figure_in() as figure:
        pictures._learning(figure, None, findings, None)
        figure.draw_without_rendering()
        labels = {label.get_text() for label in figure.axes[0].get_xticklabels()}
    assert {"1e4", "1e6", "1e8"} <= labels


def test_those_kinds_are_all_that_there_are():
    assert {name for _, names, _ in KINDS for name in names.split()} == MEASUREMENTS.keys()
    assert {picture for *_, picture in KINDS} == pictures.PICTURES.keys()


@pytest.mark.parametrize(("method", "measure", "picture"), few(KINDS, 5))
def test_each_kind_of_experiment_runs(run, method, measure, picture):
    settings = TINY | {"method": method, "parity_form": "native"}
    if picture == "attention":
        settings |= {"backbone": "ecct", "trained": False}
    Path("mine.toml").write_text(
        f'title = "mine"\ncodes = ["hamming_7_4"]\nmeasure = {measure.split()}\nlevels = [2]\n'
        f'frames = 200\nlayout.picture = "{picture}"\ntargets.hamming_7_4 = 10\n'
        'stopping.max_frames = 200\n[decoders.mine]\npreset = "tiny"\n'
        + "\n".join(f"{name} = {json.dumps(value)}" for name, value in settings.items())
    )
    run("reproduce", "--experiment=mine.toml", "--workdir=w")
    cells = cells_of("w/small/own/mine.json")
    assert len({cell["quantity"] for cell in cells}) >= len(measure.split()) - 1
    declared = {each for name in measure.split() for each in MEASUREMENTS[name].quantities}
    assert {cell["quantity"] for cell in cells} <= declared
    assert all(low <= value <= high for value, low, high in (cell["ours"] for cell in cells))
    assert Path("w/small/own/mine.png").stat().st_size > 10_000
    if "learning_curve" in measure:
        seen = [cell["step"] for cell in cells if cell["quantity"] == LEARNING]
        assert seen == [32 * steps for steps in (3, 7, 15, 30, 60)]
        assert Path("w/small/own/mine_learning.png").exists()


EACH = ", ".join(f"{name} = {list(range(100))}" for name in "abcd")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("title =", "titel =", "did you mean title"),
        ("[decoders]", "[decoders", "not TOML"),
        ('run = "eccfm" }', 'run = "eccfn" }', "did you mean eccfm"),
        ('run = "eccfm" }', 'run = "eccfm", learning_rate = "fast" }', "finite number"),
        ('run = "eccfm" }', 'run = "eccfm", lerning_rate = 1 }', "lerning_rate does not apply"),
        ('run = "eccfm" }', 'classical = "bp", steps = 1 }', "steps does not apply to the bp"),
        ('of = "soft syndrome"', 'of = "soft"', "unknown decoder 'soft'"),
        ("above = 0.3", "", "needs a range"),
        ("above = 0.3", 'above = "much"', "above cannot be 'much': Expected `float`"),
        ("above = 0.3", "above = nan", "needs a range"),
        ("above = 0.3", 'above = 0.3\nonly = "Small"', "unknown size after only: 'Small'"),
        ("above = 0.3", 'above = 0.3\nquantity = "mean steps"', "unknown quantity"),
        ("above = 0.3", 'above = 0.3\ncodes = "bch*"', "codes cannot be 'bch*': Expected `array`"),
        ("above = 0.3", 'above = 0.3\ncodes = ["bhc*"]', "matches no code"),
        ('of = "soft syndrome"', 'of = { decoder = "soft syndrome", level = 9 }', "not measured"),
        ('of = "soft syndrome"', 'of = { level = "4" }', "level cannot be '4'"),
        ("[decoders]", '[decoders]\npaper = { classical = "bp" }', "cannot be a decoder's label"),
        ('run = "eccfm" }', 'run = "eccfm", by_code.bch_63_54.steps = 1 }', "unknown code"),
        ('run = "eccfm" }', 'run = "eccfm", seed = 1 }', "its seeds as seeds"),
        ('run = "eccfm" }', 'run = "eccfm", optimizer = "this:s" }', "pass --allow=this:s"),
        ('run = "eccfm" }', 'run = "sbecc", each.solver = ["this:s"] }', "pass --allow=this:s"),
        ('run = "eccfm" }', 'run = "eccfm", num_layers = 100_000_000 }', "at most 4095"),
        ('run = "eccfm" }', f'run = "eccfm", each = {{ {EACH} }} }}', "at most 1,000 decoders"),
        ('run = "eccfm" }', 'classical = "bp", after.steps = 1 }', "has no training"),
        ("seeds = [0, 1, 2]", "stopping.target_fer = 0.9", "unknown key of stopping"),
        ("seeds = [0, 1, 2]", 'measure = ["ber", "step_lengths"]', "needs DDECC's decoder"),
        ("seeds = [0, 1, 2]", "frames = 10_000_000_000", "frames must be at most"),
        ("seeds = [0, 1, 2]", f"notes = {'[' * 2000}{']' * 2000}", "recursion depth"),
        ("seeds = [0, 1, 2]", f"{'a.' * 2000}a = 1", "recursion depth"),
        ("seeds = [0, 1, 2]", "seeds = [0, 0]", "none twice"),
        ("seeds = [0, 1, 2]", 'measure = ["speed"]', "unknown measurement"),
        ("seeds = [0, 1, 2]", "levels = 4", "Expected `array`"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_declaration_is_refused_before_anything_runs(run, old, new, message):
    text = declarations.path_of("eccfm/table_7").read_text()
    assert old in text
    Path("mine.toml").write_text(text.replace(old, new))
    assert message in run("reproduce", "--experiment=eccm/table_3,mine.toml", status=2)
    assert not Path("runs").exists()
    assert "this" not in sys.modules


def test_text_stays_text_and_a_punctured_code_is_measured_as_it_is_sent(run):
    Path("mine.toml").write_text(
        "title = '$5 a run, 50% of $10: $\\bm{x}$'\ncodes = ['bch_15_7']\nlevels = [30]\n"
        "measure = ['failed_checks']\nframes = 4000\n"
        "[decoders]\n'$x_{1}$ {a.b}' = { classical = 'hard' }"
    )
    run("reproduce", "--experiment=mine.toml", "--workdir=w", "--punctured=7")
    [cell] = cells_of("w/small/own/mine.json")
    assert cell["decoder"] == "$x_{1}$ {a.b}"
    # Without noise, the checks of the missing bit fail whenever it was a one.
    assert cell["ours"][1] < codes.get("bch_15_7").parity_check[:, 7].sum() / 2 < cell["ours"][2]
    assert "none of the runs has a setting steps" in run(
        "reproduce", "--experiment=mine.toml", "--steps=5", status=2
    )


def test_a_published_figure_is_its_own_papers_at_its_own_size():
    def at_4_db(code, decoder):
        entries = published.figures(code_record(codes.get(code)))
        return {each.source: each.figures.get(4) for each in entries if each.decoder == decoder}

    assert at_4_db("bch_63_45", "DDECC N=6 d=128").items() >= {
        ("DDECC paper, table 1", 5.61),
        ("ECCFM paper, table 1", 5.68),
    }
    assert at_4_db("ldpc_49_24", "DDECC N=6 d=32") == {"DDECC paper, table 1": 5.87}
    assert at_4_db("bch_63_45", "ARBP-50") == {"DDECC paper, table 1": 4.97}


@thorough
def test_at_the_papers_size_no_claim_lacks_a_published_figure(tmp_path):
    for name in NAMES:
        experiment = declarations.read(name, "paper")
        paper, _, table = str(experiment.published).partition("/")
        claims = [claim for claim in experiment.claims if "theirs" in (claim.minus, claim.over)]
        for case in planning.cases(experiment, {}, tmp_path) if claims else ():
            printed = {
                (entry.decoder, entry.quantity)
                for source in (paper, f"{paper}_rerun")
                for entry in published.of_table(source, table, planning.benchmark_name(case.code))
            }
            for claim in claims:
                if claim.covers(Key(*case.key, claim.quantity, claim.level, None)):
                    wanted = case.arm.theirs.replace("{step}", "1"), claim.quantity
                    assert wanted in printed, (name, case.key)
