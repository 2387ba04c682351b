"""What results, models and codes show of themselves."""

import json

import scipy.stats

import ecc_jax
from ecc_jax import (
    Result,
    classical,
)
from tests.helpers import (
    ROOT,
    exactly,
)
from tests.plugins.test_modules_and_optimizers import HAMMING


def test_results_models_and_codes_show_in_a_notebook(workdir):
    code = ecc_jax.Code(HAMMING.parity_check, "<b>$x$</b>")
    result = Result.load(ROOT / "tests/formats/2/result.json")
    result.code["name"] = code.name
    for shown in (code, result, ecc_jax.load(workdir).with_code(code)):
        page = shown._repr_html_()
        assert "&lt;b&gt;<span>$</span>x" in page
        assert "<b>" not in page
        assert '<img src="data:image/png' in page


def test_a_result_prints_plots_and_gives_rows(tmp_path):
    exactly(classical.hard(HAMMING), [0, 20], 5000, output=tmp_path / "r.json")
    result = Result.load(tmp_path / "r.json")
    noisy, clean = json.loads(json.dumps(result.rows()))
    assert noisy["ber_low"] < scipy.stats.norm.sf((8 / 7) ** 0.5) < noisy["ber_high"]
    assert clean["fer"] == 0 < clean["fer_high"]
    assert f"{noisy['ber']:.2e} [" in str(result)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
