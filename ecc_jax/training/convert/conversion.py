"""Workdirs from the PyTorch models of the ECCT, CrossMPT, AECCT, DDECC and SB-ECC programs."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from ecc_jax import codes, storage
from ecc_jax.codes import Code, catalogue
from ecc_jax.config.settings import Settings
from ecc_jax.errors import InputError
from ecc_jax.methods.building import build_network
from ecc_jax.methods.ddecc import VARIANCE_STEP
from ecc_jax.models.model import Model
from ecc_jax.networks import ternary
from ecc_jax.networks.config import NetworkConfig
from ecc_jax.networks.ecct import self_attention_mask
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Mask, Tree
from ecc_jax.storage import checkpoints
from ecc_jax.training.convert import state_dicts
from ecc_jax.training.convert.state_dicts import StateDict
from ecc_jax.training.optimizers import optimizer
from ecc_jax.training.step import TrainState
from ecc_jax.training.workdir import check_free, claimed

_HEADS, _VARIANCE_STEPS = r"decoder\.layers\.\d+\.self_attn\.h", "betas|sigma"
"""The attributes in which a whole model keeps them."""
_NEVER_USED = r"time_embed_fn\.[02]\.(weight|bias)|decoder\.norm2\.(weight|bias)|betas_bar"
"""SB-ECC's embedding of time, the middle norm of a single layer, and the sums of `betas`."""
_USUAL = {"num_heads": 8, "variance_step": VARIANCE_STEP}
_MOST_TOKENS = 2**13
_THEIR_NAMES = {
    r"blocks_(\d+)/norm": r"decoder.layers.\1.sublayer.0.norm",
    r"blocks_(\d+)/query": r"decoder.layers.\1.self_attn.linears.0",
    r"blocks_(\d+)/key": r"decoder.layers.\1.self_attn.linears.1",
    r"blocks_(\d+)/value": r"decoder.layers.\1.self_attn.linears.2",
    r"blocks_(\d+)/output": r"decoder.layers.\1.self_attn.linears.3",
    r"blocks_(\d+)/feed_forward[/_]norm": r"decoder.layers.\1.sublayer.1.norm",
    r"blocks_(\d+)/(?:feed_forward/)?expand": r"decoder.layers.\1.feed_forward.w_1",
    r"blocks_(\d+)/(?:feed_forward/)?contract": r"decoder.layers.\1.feed_forward.w_2",
    "middle_norm": "decoder.norm2",
    "final_norm": "decoder.norm",
    "token_output": "oned_final_embed",
    "bit_output": "out_fc",
    "counts": "time_embed",
    "position": "lpe_proj",
}


@isolation.usual_settings()
def convert(
    state_dict: storage.PathLike,
    workdir: storage.PathLike,
    num_heads: int | None = None,
    *,
    code: Code | storage.PathLike | None = None,
    variance_step: float | None = None,
    key: str | None = None,
) -> Model:
    """Imports a model of the authors' code into a new workdir. It needs no torch.

    The method, the sizes and H are read from the weights and masks. An array that the network has
    no use for is refused by name, since the file is then of another network.

    Args:
        state_dict: What `torch.save` wrote: a whole model, a state dict, or a dict that holds
            one. Or an .npz of a state dict. Nothing in it is imported or run.
        workdir: A new folder.
        num_heads: As trained. Only a whole model records it, so any other needs it.
        code: The H that it was trained on, if the file holds no mask.
        variance_step: DDECC's. Likewise.
        key: Which model to take from a dict of several, such as "ema".
    """
    given = None if code is None else codes.get(code)
    theirs = state_dicts.read(state_dict, key, "out_fc.weight", f"{_HEADS}|{_VARIANCE_STEPS}")
    try:
        network = build_network(_config(theirs, given, num_heads, variance_step))
        weights = _weights(network, theirs)
        if left := [name for name in theirs.unused if not re.fullmatch(_NEVER_USED, name)]:
            raise InputError(
                f"it is of another network than the authors', which has no use for "
                f"{', '.join(left[:6])}" + f" and {len(left) - 6} more" * (len(left) > 6)
            )
    except KeyError as error:
        raise InputError(
            f"{state_dict} is not an ECCT, CrossMPT, AECCT, DDECC or SB-ECC state dict: "
            f"it has no {error}"
        ) from None
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"cannot convert {state_dict}: {error}") from None
    folder, settings = storage.resolve(workdir), network.config.settings
    if checkpoints.saved_steps(folder):
        raise InputError(f"{workdir} already holds a model; choose a new workdir")
    check_free(folder, network)
    with claimed(folder, network):
        moments = optimizer(network.config, settings.hyperparameters()).init(weights)
        state = TrainState(jnp.int32(settings.steps), weights, None, moments)
        checkpoints.save(folder, jax.device_get(state))
    return Model(network, weights, settings.steps)


def _config(
    theirs: StateDict, given: Code | None, num_heads: int | None, variance_step: float | None
) -> NetworkConfig:
    crossed = "src_embed_VN" in theirs
    code, mask = _code_and_mask(theirs, given, crossed)
    options: dict[str, Any] = {"num_heads": _recorded(theirs, _HEADS, "num_heads", num_heads)}
    if "sigma_min" in theirs or "time_embed_fn.0.weight" in theirs:
        options |= {name: round(theirs[name].item(), 6) for name in ("sigma_min", "sigma_max")}
        options["method"] = "sbecc"
    elif "time_embed.weight" in theirs:
        theirs.attributes |= {"betas": theirs["betas"]} if "betas" in theirs else {}
        options["variance_step"] = _recorded(
            theirs, _VARIANCE_STEPS, "variance_step", variance_step
        )
        options["method"] = "ddecc"
    if variance_step is not None and "variance_step" not in options:
        raise InputError("variance_step applies only to a model of DDECC")
    if unknown := [name for name, value in options.items() if value is None]:
        wanted = " and ".join(
            f"--{name} (the authors' default is {_USUAL[name]})" for name in unknown
        )
        raise InputError(f"only a whole model records all its settings, so give {wanted}")
    layers = {match[1] for name in theirs if (match := re.match(r"decoder\.layers\.(\d+)\.", name))}
    is_reduced = np.array_equal(code.parity_check, code.systematic().parity_check)
    settings = Settings(
        backbone="crossmpt" if crossed else "aecct" if "lpe_proj.weight" in theirs else "ecct",
        parity_form="systematic" if is_reduced else "native",
        steps=1,  # and the checkpoint is of step 1, so that `train` has nothing to add to it
        ternary=any(name.endswith((".delta", ".s_w")) for name in theirs),
        num_layers=len(layers),
        width=len(theirs["decoder.norm.weight"]),
        **options,
    )
    usual = crossed or np.array_equal(mask, self_attention_mask(code.parity_check))
    return NetworkConfig(code, settings, None if usual else np.packbits(mask).tobytes())


def _recorded(theirs: StateDict, pattern: str, name: str, given: float | None) -> Any:
    """The one value of some attributes of a whole model, which a given value must not deny."""
    held = [it for key, it in theirs.attributes.items() if re.fullmatch(pattern, key)]
    values = {float(f"{each:.6g}") for it in held for each in np.unique(it)[:9]}
    if len(values) > 1:
        raise InputError(f"its {name} is not the same throughout, as it is in the authors' code")
    for value in values:
        if given is not None and not np.isclose(value, given, rtol=1e-5, atol=0):
            raise InputError(f"it was trained with {name}={value:g}, not {given}")
        return int(value) if value.is_integer() else value
    return given


def _code_and_mask(theirs: StateDict, given: Code | None, crossed: bool) -> tuple[Code, Mask]:
    n, tokens = theirs["out_fc.weight"].shape
    name, checks = "src_mask_CN" if crossed else "src_mask", tokens - n
    if tokens > _MOST_TOKENS:
        raise InputError(f"it has {tokens:,} tokens, and the most is {_MOST_TOKENS:,}")
    if crossed or name in theirs:
        # Their masks are True where attention is forbidden.
        mask = theirs[name].reshape((checks, n) if crossed else (tokens, tokens)) == 0
        code = Code(theirs["pc_matrix"].T if "pc_matrix" in theirs else mask[-checks:, :n])
    elif given or "pc_matrix" in theirs:  # ECCT's `no_mask`
        mask = np.ones((tokens, tokens), bool)
        code = Code(theirs["pc_matrix"].T if "pc_matrix" in theirs else given.parity_check)  # type: ignore[union-attr]
    else:
        raise InputError(
            "it holds no mask to tell its H; give the H that it was trained on as --code"
        )
    if code.parity_check.shape != (checks, n):
        raise InputError(
            f"it needs an H of {checks} rows and {n} columns, not {code.m} by {code.n}"
        )
    masks = [mask, theirs["src_mask_VN"].reshape(n, checks).T == 0] if crossed else []
    if any((each != code.parity_check).any() for each in masks):
        raise InputError("its two masks are not H and its transpose, as they are in CrossMPT")
    if given and not given.has_same_codewords(code):
        raise InputError(f"its mask is of another code than {given.name}")
    code.name = catalogue.identify(code) or code.name
    return given.under(code.graph) if given else code, mask


def _weights(network: Network, theirs: StateDict) -> Tree:
    ours = {}
    for path, expected in traverse_util.flatten_dict(weight_shapes(network), sep="/").items():
        module, _, leaf = path.partition("/")[2].removeprefix("backbone/").rpartition("/")
        if leaf == "spectrum":
            name, value = "lpe", theirs["lpe"]
        elif leaf == "embedding":
            parts = ["src_embed_VN", "src_embed_CN"] if "src_embed_VN" in theirs else ["src_embed"]
            name, value = parts[0], np.concatenate([theirs[part] for part in parts]).T
        else:
            prefix = next(
                match.expand(new)
                for old, new in _THEIR_NAMES.items()
                if (match := re.fullmatch(old, module))
            )
            name = f"{prefix}.{leaf if leaf in ('bias', 'delta') else 'weight'}"
            value = _array(theirs, prefix, name)
        if value.shape != expected.shape or not np.isfinite(value).all():
            raise InputError(
                f"{name} must be finite with shape {expected.shape}, but has shape {value.shape}"
            )
        # The direct programs mean "flip" by a negative output; here it is always a positive one.
        negated = module == "bit_output" and network.config.settings.method == "direct"
        ours[path] = np.ascontiguousarray(-value if negated else value, np.float32)
    return traverse_util.unflatten_dict(ours, sep="/")


def _array(theirs: StateDict, layer: str, name: str) -> np.ndarray:
    """A layer that AECCT's code has frozen holds its three levels, and their inverse scale."""
    if f"{layer}.s_w" not in theirs or name.endswith("bias"):
        return theirs[name]
    theirs.get(f"{layer}.delta")  # It is left over from the training.
    levels, inverse = theirs[f"{layer}.weight"], theirs[f"{layer}.s_w"].item()
    if not (np.isin(levels, (-1, 0, 1)).all() and 0 < inverse < 1e5):
        raise InputError(f"{layer} has an s_w, so its weights must be -1, 0 and 1, and s_w above 0")
    kernel, delta = ternary.thawed(levels, 1 / inverse)
    return delta if name.endswith("delta") else kernel
