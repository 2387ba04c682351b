"""Workdirs from the PyTorch state dicts of the ECCT, CrossMPT, AECCT, DDECC and SB-ECC programs."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Shaped

from ecc_jax.codes import Code, catalogue
from ecc_jax.errors import InputError
from ecc_jax.files import arrays
from ecc_jax.methods.building import build_network
from ecc_jax.model import Model
from ecc_jax.networks.blueprint import Blueprint
from ecc_jax.networks.ecct import self_attention_mask
from ecc_jax.networks.network import Network, weight_shapes
from ecc_jax.runtime import isolation, storage
from ecc_jax.settings import Settings
from ecc_jax.shapes import Tree
from ecc_jax.training import checkpoints
from ecc_jax.training.optimizers import optimizer
from ecc_jax.training.step import TrainState
from ecc_jax.training.workdir import check_free, claimed

StateDict: TypeAlias = dict[str, Shaped[np.ndarray, "..."]]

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
def convert(state_dict: storage.PathLike, workdir: storage.PathLike, num_heads: int = 8) -> Model:
    """Imports a state dict, from .npz or (with torch installed) .pt, into a new workdir.

    The method, the sizes and H are read from the weights and masks. The number of heads
    leaves no trace in them, and a wrong one gives a model that decodes badly.
    """
    theirs = read_state_dict(state_dict)
    try:
        network = build_network(_blueprint(theirs, num_heads))
        weights = _weights(network, theirs)
    except KeyError as error:
        raise InputError(
            f"{state_dict} is not an ECCT, CrossMPT, AECCT, DDECC or SB-ECC state dict: "
            f"it has no {error}"
        ) from None
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"cannot convert {state_dict}: {error}") from None
    folder, settings = storage.resolve(workdir), network.blueprint.settings
    if checkpoints.saved_steps(folder):
        raise InputError(f"{workdir} already holds a model; choose a new workdir")
    check_free(folder, network)
    with claimed(folder, network):
        moments = optimizer(network.blueprint, settings.numbers()).init(weights)
        state = TrainState(jnp.int32(settings.steps), weights, None, moments)
        checkpoints.save(folder, jax.device_get(state))
    return Model(network, weights, settings.steps)


def read_state_dict(path: storage.PathLike) -> StateDict:
    """The arrays by name, without the prefixes that torch's wrappers add."""
    with arrays.opened(path) as stream:
        start = stream.read(4096)
        stream.seek(0)
        if start.startswith(b"\x80") or (start.startswith(b"PK") and b".pkl" in start[:512]):
            found = _read_torch(stream)
        elif arrays.kind_of(stream) == "npz":
            found = {
                name: variable.read() for name, variable in arrays.variables(stream, "npz").items()
            }
        else:
            raise InputError("a state dict must be an .npz or a PyTorch file")
    prefixes = r"^((module|_orig_mod|model)\.)+|(?<=^oned_final_embed)\.0"
    return {
        re.sub(prefixes, "", re.sub(prefixes, "", name)): value for name, value in found.items()
    }


def _read_torch(stream: Any) -> StateDict:
    try:
        import torch
    except ImportError:
        raise InputError(
            "reading a .pt needs torch; install it, or save the state dict as .npz"
        ) from None
    try:
        loaded = torch.load(stream, map_location="cpu", weights_only=True)
    except Exception:  # torch raises anything, from UnpicklingError to RuntimeError
        raise InputError(
            "torch cannot read it as plain weights: it is damaged, or a pickled model, which is "
            "never opened; save model.state_dict() instead"
        ) from None
    for wrapper in ("state_dict", "model_state_dict", "model"):
        if isinstance(loaded, Mapping) and isinstance(loaded.get(wrapper), Mapping):
            loaded = loaded[wrapper]
    if not isinstance(loaded, Mapping):
        raise InputError(f"it holds a {type(loaded).__name__}, not a state dict")
    return {
        str(name): value.detach().float().numpy()
        for name, value in loaded.items()
        if torch.is_tensor(value)
    }


def _blueprint(theirs: StateDict, num_heads: int) -> Blueprint:
    n, tokens = theirs["out_fc.weight"].shape
    crossed = "src_embed_VN" in theirs
    # Their masks are True where attention is forbidden.
    mask = (
        theirs["src_mask_CN" if crossed else "src_mask"].reshape(-1, n if crossed else tokens) == 0
    )
    parity_check = theirs["pc_matrix"].T if "pc_matrix" in theirs else mask[n - tokens :, :n]
    code = Code(parity_check)
    if code.parity_check.shape != (tokens - n, n) or (
        crossed and (mask != code.parity_check).any()
    ):
        raise InputError("its parity-check matrix does not fit its masks and weights")
    code.name = catalogue.identify(code) or code.name

    options: dict[str, Any] = {}
    if "sigma_min" in theirs or "time_embed_fn.0.weight" in theirs:
        sigmas = {name: round(theirs[name].item(), 6) for name in ("sigma_min", "sigma_max")}
        options = {"method": "sbecc", **sigmas}
    elif "time_embed.weight" in theirs:
        options = {"method": "ddecc"}
    layers = {match[1] for name in theirs if (match := re.match(r"decoder\.layers\.(\d+)\.", name))}
    is_reduced = np.array_equal(code.parity_check, code.systematic().parity_check)
    options["ternary"] = any(name.endswith(".delta") for name in theirs)
    options |= {"num_layers": len(layers), "num_heads": num_heads}
    options["width"] = len(theirs["decoder.norm.weight"])
    settings = Settings(
        backbone="crossmpt" if crossed else "aecct" if "lpe_proj.weight" in theirs else "ecct",
        parity_form="systematic" if is_reduced else "native",
        steps=1,  # and the checkpoint is of step 1, so that `train` has nothing to add to it
        **options,
    )
    usual = crossed or np.array_equal(mask, self_attention_mask(code.parity_check))
    return Blueprint(code, settings, None if usual else np.packbits(mask).tobytes())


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
            value = theirs[name]
        if value.shape != expected.shape or not np.isfinite(value).all():
            raise InputError(
                f"{name} must be finite with shape {expected.shape}, but has shape {value.shape}"
            )
        # The direct programs mean "flip" by a negative output; here it is always a positive one.
        negated = module == "bit_output" and network.blueprint.settings.method == "direct"
        ours[path] = np.ascontiguousarray(-value if negated else value, np.float32)
    return traverse_util.unflatten_dict(ours, sep="/")
