"""Tables in the docs that a benchmark rewrites."""

import re
from pathlib import Path

from ecc_jax.reporting import markup

DOCS = Path(__file__).parents[1] / "docs"


def rewrite(page: Path, grid: markup.Table, marker: str = "table") -> None:
    """Replaces what stands between the page's marker and the next `end`."""
    between, table = rf"(?s)(?<=<!-- {marker} -->\n).*?(?=<!-- end -->)", markup.markdown(grid)
    page.write_text(re.sub(between, lambda _: f"\n{table}\n", page.read_text(), count=1))
