"""Rewrites the API page from the source: python -m docs.generate."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import ecc_jax
from benchmarks.pages import DOCS
from ecc_jax.config.settings import FIELDS
from ecc_jax.reporting.markup import Table, markdown

# The methods that are promised to users. The classes' others serve the library itself.
_MEMBERS = {
    "Code": "from_generator encode message syndrome systematic sparse with_hidden_bits "
    "automorphisms with_message_positions has_same_codewords",
    "Decoder": "__call__ fixed_length record",
    "Grid": "table plot rows",
    "Model": "__call__ decoder for_code save plot",
    "Pieces": "init batch loss with_statistics model",
    "Result": "at required_ebn0 rows plot save load",
    "ECCT": "embed masks block read make_block",
    "CrossMPT": "masks",
    "ECCM": "masks mamba_mask",
    "TransformerBlock": "attention feed_forward activation linear",
    "MambaBlock": "gate convolve step_sizes scan merge project",
    "Direct": "inputs noise_level loss_terms start step",
    "DDECC": "noise_level move predicted_noise step_length",
    "SBECC": "predicted_noise",
    "ECCFM": "loss_terms renoised",
}


def api_page() -> str:
    """Every public name, with its signature and docstring."""
    lines = ["# API", "", "Made from the docstrings by `python -m docs.generate`.", ""]
    modules = [ecc_jax, *filter(inspect.ismodule, _public(ecc_jax).values())]
    for module in modules:
        lines += [
            f"## {'ecc_jax.' * (module is not ecc_jax)}{module.__name__.rpartition('.')[2]}",
            "",
        ]
        for name, value in _public(module).items():
            is_repeat = module is not ecc_jax and getattr(ecc_jax, name, None) is value
            if callable(value) and not is_repeat:
                lines += _entries(name, value)
    rule = "A setting that does not apply to the chosen parts is an error."
    lines += ["## Every setting", "", f"Each is a flag of `train`, and a keyword. {rule}", ""]
    return "\n".join([*lines, markdown(settings_table())])


def settings_table() -> Table:
    """A row for each field of `Settings`."""
    rows = []
    for field in FIELDS.values():
        rules, default = field.metadata, field.default
        others = [choice for choice in rules.get("choices", ()) if choice != default]
        shown = (
            ",".join(f"{each:g}" for each in default)
            if isinstance(default, tuple)
            else str(default)
        )
        shown += f" (or {', '.join(others)})" if others else ""
        summary = rules["summary"].replace("|", "\\|")
        rows.append([f"`{field.name}`", shown, summary, ", ".join(rules.get("only", ()))])
    return Table(["setting", "default", "meaning", "only for"], rows, [], text_columns=0)


def _public(module: Any) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__}


def _entries(name: str, value: Any) -> Iterator[str]:
    yield from (f"### `{name}{_signature(value)}`", "", _prose(inspect.getdoc(value) or ""), "")
    for member in _MEMBERS.get(name, "").split():
        yield from _entries(f"{name}.{member}", getattr(value, member))


def _signature(value: Any) -> str:
    if inspect.isclass(value) and value is not ecc_jax.Code:
        return ""
    shown = []
    for each in inspect.signature(value).parameters.values():
        default = ... if inspect.isfunction(each.default) else each.default
        shown += [each.replace(annotation=each.empty, default=default)] * (each.name != "self")
    return str(inspect.Signature(shown)).replace("Ellipsis", "...")


def _prose(text: str) -> str:
    """Examples become code, and arguments a list."""
    paragraphs = []
    for paragraph in text.split("\n\n"):
        heading, _, items = paragraph.partition(":\n")
        if paragraph.startswith(">>>"):
            paragraph = f"```\n{paragraph}\n```"
        elif heading in ("Args", "Raises"):
            prefix = "Raises " * (heading == "Raises")
            paragraph = re.sub(r"(?m)^([*\w]+):", rf"- {prefix}`\1`:", textwrap.dedent(items))
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_page())
