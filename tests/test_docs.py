import importlib
import json
import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from benchmarks import reproduction
from docs import generate, running
from ecc_jax import Result
from ecc_jax.config import flagfiles
from ecc_jax.models import shipped
from ecc_jax.reporting import markup
from experiments.reproduction import declarations, pages, planning, reports
from experiments.reproduction.quantities import MEASUREMENTS
from experiments.support.command import parse
from tests.helpers import ROOT, few, thorough


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text())


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield lambda page: running.run(ROOT / page, tmp_path)[1]
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.mark.optimized
def test_the_readmes_example_trains_a_decoder_that_beats_no_decoder(run_page, tmp_path):
    assert (ROOT / "examples/mine.cfg").read_text() in (ROOT / "README.md").read_text()
    uncoded = np.array([0.089, 0.045, 0.016])
    assert (run_page("README.md")["ber"][::2] < uncoded * [0.8, 0.7, 0.45]).all()
    assert (tmp_path / "ber.png").read_bytes().startswith(b"\x89PNG")


@thorough
def test_the_tutorial_beats_bp(run_page, tmp_path):
    run_page("docs/tutorial.md")
    trained, bp = (
        Result.load(tmp_path / path).at(4).ber for path in ("runs/sbecc/result.json", "bp.json")
    )
    assert trained.high < bp.low


@thorough
@pytest.mark.parametrize("page", running.PAGES[1:], ids=lambda page: page.name)
def test_every_block_of_a_page_runs(run_page, page):
    assert run_page(page) is not None


def test_every_command_in_the_manual_has_the_flags_that_it_is_given(monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    monkeypatch.chdir(tmp_path)
    found = [block for page in running.PAGES for block in blocks(page, "(?:ba)?sh")]
    for name, *arguments in (command for block in found for command in running.commands(block)):
        parse(importlib.import_module(f"experiments.{name}").define, arguments)
    assert len(found) > 15


@thorough
def test_the_notebook_runs_and_shows_its_outputs():
    cells = json.loads((ROOT / "docs/tour.ipynb").read_text())["cells"]
    cells, names = [cell for cell in cells if cell["cell_type"] == "code"], {}
    assert all(cell["outputs"] for cell in cells)
    for cell in cells:
        exec("".join(cell["source"]), names)
    assert (names["rates"].ber < 0.7 * names["uncoded"].ber).all()


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_the_generated_pages_are_current_and_every_link_leads_somewhere():
    assert (ROOT / "docs/api.md").read_text() == generate.api_page()
    for page in [ROOT / "BUILD_NOTES.md", *running.PAGES]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            assert not anchor or anchor in anchors(target), (page, path, anchor)


def test_the_wheel_carries_the_presets_the_weights_and_the_command(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target=wheel",
        f"--directory={tmp_path}",
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [path] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(path) as wheel:
        names = set(wheel.namelist())
        [entry_points] = [wheel.read(name) for name in names if name.endswith("entry_points.txt")]
    assert {path.relative_to(ROOT).as_posix() for path in flagfiles.PRESETS.rglob("*.cfg")} <= names
    assert {f"ecc_jax/weights/{name}.npz" for name in shipped.names()} <= names
    for kind in shipped.KINDS:
        assert {f"ecc_jax/weights/{kind}/{name}.npz" for name in shipped.names(kind)} <= names
    assert {f"experiments/declarations/{name}.toml" for name in declarations.names()} <= names
    assert "ecc_jax/reporting/figures/ddecc.toml" in names
    assert b"ecc-jax = experiments.__main__:main" in entry_points
    assert path.stat().st_size < 20e6


def test_the_reproduction_page_has_every_experiment_and_its_example_is_valid(tmp_path):
    page = (ROOT / "docs/reproduction.md").read_text()
    assert markup.markdown(reproduction.table()) in page
    assert all(f"`{name}`" in page for name in MEASUREMENTS)
    (tmp_path / "mine.toml").write_text(blocks("docs/reproduction.md", "toml")[0])
    experiment = declarations.read(str(tmp_path / "mine.toml"), "small")
    assert len(planning.cases(experiment, {}, tmp_path)) == 6


@pytest.mark.parametrize(
    "name",
    few([name for name, it in reproduction.stored().items() if reproduction.has_a_report(it)], -1),
)
def test_a_report_is_what_todays_declaration_makes_of_its_measurements(name):
    experiment = declarations.read(name, "small")
    findings = reproduction.findings_of(experiment, reproduction.stored()[name])
    page = pages.text(experiment, findings, reports.judged(experiment, findings), "markdown")
    assert (reproduction.FOLDER / f"{name}.md").read_text() == page


def test_the_manual_is_short():
    pages = [ROOT / "README.md", ROOT / "BUILD_NOTES.md", *(ROOT / "docs").rglob("*.md")]
    assert sum(len(page.read_text().split()) for page in pages) <= 25_000
