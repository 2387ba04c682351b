"""Rewrites the API page from the source: python -m docs.generate."""

import inspect
import re
import types
import typing
from collections.abc import Iterator
from typing import Any

import ecc_jax
from benchmarks.pages import DOCS
from ecc_jax.config.settings import FIELDS
from ecc_jax.methods.calls import Inputs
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
    "Draw": "key received of_zero_codeword",
    "BoundNetwork": "__call__ every_block",
    "ECCT": "embed masks block read make_block",
    "CrossMPT": "masks",
    "ECCM": "masks mamba_mask",
    "TransformerBlock": "attention bias feed_forward activation linear",
    "MambaBlock": "gate convolve step_sizes scan merge project",
    "Direct": "inputs noise_level loss_terms start step",
    "DDECC": "noise_level move predicted_noise step_length",
    "SBECC": "predicted_noise",
    "ECCFM": "loss_terms renoised",
}
_OF_HOOKS = tuple(_MEMBERS)[tuple(_MEMBERS).index("Draw") :]
_OPENING = (
    "`help(NAME)` in Python has examples too. A hook's arguments are "
    "shown with their shapes. `python -m docs.generate` makes this page from the source."
)


def api_page() -> str:
    """Every public name, with its signature and docstring."""
    lines = ["# API", "", _OPENING, ""]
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
        lines.append("")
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


def _entries(name: str, value: Any, indent: str = "") -> Iterator[str]:
    prose = _prose(inspect.getdoc(value) or "", indent)
    signature = _signature(value, name.partition(".")[0] in _OF_HOOKS)
    yield f"{indent}- `{name.rpartition('.')[2]}{signature}`: {prose}"
    for member in _MEMBERS.get(name, "").split():
        yield from _entries(f"{name}.{member}", getattr(value, member), "  ")


def _signature(value: Any, with_shapes: bool) -> str:
    if inspect.isclass(value) and value is not ecc_jax.Code:
        return ""
    shown, signature = [], inspect.signature(value)
    for each in (it for it in signature.parameters.values() if it.name != "self"):
        default = ... if inspect.isfunction(each.default) else each.default
        text = str(each.replace(annotation=each.empty, default=default)).replace("Ellipsis", "...")
        if each.kind is each.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        shape = _shape(each.annotation) if with_shapes else ""
        shown.append(f"{each.name}{shape}" if shape else text)
    returned = _shape(signature.return_annotation) if with_shapes else ""
    return f"({', '.join(shown)})" + f" -> {returned}" * bool(returned)


def _shape(annotation: Any) -> str:
    """The axes of an array, or those of each array in a tuple, a list, a dict or `Inputs`."""
    if hasattr(annotation, "dim_str"):
        return f"[{','.join(annotation.dim_str.split())}]".replace("[]", "")
    parts = Inputs.__annotations__.values() if annotation is Inputs else typing.get_args(annotation)
    shapes = [shape for part in parts if (shape := _shape(part))]
    if isinstance(annotation, types.UnionType) or typing.get_origin(annotation) is typing.Union:
        return shapes[0] if shapes else ""
    opening, closing = "{}" if typing.get_origin(annotation) is dict else "()"
    return opening + ", ".join(shapes) + closing if shapes else ""


def _prose(text: str, indent: str) -> str:
    """On one line, with a list of the arguments below it. The examples are left out."""
    prose, _, listed = text.partition("\n\nArgs:\n")
    words = " ".join(it for it in prose.split("\n\n") if not it.startswith(">>>")).split()
    arguments = re.findall(r"(?m)^    ([*\w]+): (.*(?:\n {8}.*)*)", listed.partition("\n\n")[0])
    items = (f"{indent}  - `{name}`: {' '.join(meaning.split())}" for name, meaning in arguments)
    return "\n".join([" ".join(words), *items])


if __name__ == "__main__":
    (DOCS / "api.md").write_text(api_page())
