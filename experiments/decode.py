"""Decodes a file of received frames, a block at a time, unless they look misread.

usage: ecc-jax decode --decoder=WORKDIR --input=frames.npy --ebn0=4 --output=bits.npy
"""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from absl import flags

from ecc_jax import channels
from ecc_jax.codes import Code, catalogue, trimming
from ecc_jax.decoding.decoder import Decoder
from ecc_jax.errors import InputError
from ecc_jax.receiving import bit_files, captures, decoding
from ecc_jax.receiving.reading import INPUT_KINDS, Reading, sent_part
from ecc_jax.shapes import BitMatrix
from experiments.support import decoders, terminal
from experiments.support.command import Flags, check_outputs, command, define_overwrite, required

_OUTPUTS = "output", "message_output", "valid_output", "llr_output"


def define(values: Flags) -> None:
    """Adds the flags."""
    decoders.define(values)
    flags.DEFINE_string("input", None, "The frames: .npy, .npz, .mat, text, CSV or raw.", values)
    flags.DEFINE_enum(
        "input_kind", "signal", INPUT_KINDS, "A positive signal or LLR means bit 0.", values
    )
    flags.DEFINE_enum(
        "input_dtype", None, captures.RAW_DTYPES, "Of a raw, little-endian file.", values
    )
    flags.DEFINE_string(
        "scale", "1", "The amplitude, or the LLRs' factor; auto estimates it.", values
    )
    flags.DEFINE_float("offset", 0, "What stands for 0, such as 128.", flag_values=values)
    flags.DEFINE_bool("flip_sign", False, "A positive value means bit 1.", values)
    flags.DEFINE_bool(
        "reverse_bits", False, "The last bit comes first, in the outputs too.", values
    )
    flags.DEFINE_bool(
        "reverse_cyclic_bits", False, "The same, but an extended code's parity stays last.", values
    )
    flags.DEFINE_enum(
        "modulation",
        None,
        list(channels.MODULATIONS),
        "Of complex values, which tell it unless set; or that of 5G's bit interleaver.",
        values,
    )
    flags.DEFINE_bool("frames_as_columns", False, "Needed only where rows would fit too.", values)
    flags.DEFINE_enum(
        "channel", "awgn", channels.NAMES, "The one that a signal came through.", values
    )
    flags.DEFINE_float(
        "ebn0", None, "In dB; estimated from the frames if needed.", flag_values=values
    )
    flags.DEFINE_string("output", None, "Code bits, frames x n: .npy, .txt or .csv.", values)
    flags.DEFINE_string("message_output", None, "Message bits, frames x k.", values)
    flags.DEFINE_string(
        "valid_output", None, "For each frame, whether it ended as a codeword.", values
    )
    flags.DEFINE_string("llr_output", None, "LLRs, from a decoder that has them.", values)
    flags.DEFINE_bool("force", False, "Decode frames that look misread too.", values)
    define_overwrite(values)


def run(values: Flags) -> None:
    """Streams the input through the decoder."""
    source = required(values, "input")
    paths = {name: str(values[name].value) for name in _OUTPUTS if values[name].value}
    paths = paths or {"output": required(values, "output")}
    check_outputs(values, list(paths.values()), [source, values.code])
    for path in paths.values():
        bit_files.output_suffix(path)
    reading, planned = _reading(values), decoders.plan(values)
    if values.llr_output:
        decoding.check_soft(planned.finish(), reading)
    code, totals = planned.quick.code, Counter[str]()
    messages = _messages(code, values) if values.message_output else code.message
    layout = values.input_dtype, values.modulation, values.frames_as_columns
    with contextlib.ExitStack() as stack:
        capture = stack.enter_context(captures.opened(source, decoding.frame_widths(code), *layout))
        prepared = decoding.prepare(planned.quick, capture, reading, force=values.force)
        _say_what_was_assumed(prepared, values, planned.quick)
        decoder = planned.finish()
        writers = {
            name: stack.enter_context(bit_files.bit_writer(path)) for name, path in paths.items()
        }
        expected = 0.0
        for block, decoded in prepared.decoded(decoder):
            bits = np.asarray(decoded.bits)
            valid = code.syndrome(bits).max(axis=1) == 0
            if reading.channel.erases:
                valid &= np.all(np.asarray(decoded.belief) != 0, axis=1)
            written = (
                reading.reordered(bits),
                messages(bits),
                valid,
                reading.reordered(np.asarray(decoded.belief)),
            )
            for name, write in writers.items():
                write(written[_OUTPUTS.index(name)])
            sent = code.transmitted(bits, prepared.reading.bits_per_symbol)
            changed = sent != (sent_part(code, block) < 0)
            totals.update(codewords=int(valid.sum()), changed=int(changed.sum()))
            expected += prepared.expected_flips(block)
    terminal.say(
        f"decoded {capture.frames:,} frames, {totals['codewords']:,} to a codeword; changed "
        f"{totals['changed']:,} bits, where the noise level predicts {expected:,.0f}; "
        f"wrote {', '.join(paths.values())}"
    )


def _reading(values: Flags) -> Reading:
    scale = values.scale
    with contextlib.suppress(ValueError):
        scale = float(scale)
    changes = values.offset, values.flip_sign, values.reverse_bits
    heard = values.ebn0, channels.get(values.channel)
    return Reading(
        values.input_kind, scale, *changes, *heard, reverse_cyclic_bits=values.reverse_cyclic_bits
    )


def _messages(code: Code, values: Flags) -> Callable[[BitMatrix], Any]:
    """How messages are read from codewords. H alone does not say where they stand."""
    is_guessed = not values.message_positions and (code.is_long or not code.has_own_encoder)
    if is_guessed and values.reverse_cyclic_bits:
        # The highest powers, which such a word begins with.
        code = code.with_message_positions(np.arange(code.n - 1 - code.k, code.n - 1))
    elif is_guessed and not _is_listed(code):
        raise InputError(
            f"H does not say where the message of {code.name} stands, so --message_output needs "
            "--message_positions=first or last, or a file with G"
        )
    order = -1 if values.reverse_bits or values.reverse_cyclic_bits else 1
    return lambda bits: code.message(bits)[:, ::order]


def _is_listed(code: Code) -> bool:
    name = trimming.untrimmed_name(code.name)
    with contextlib.suppress(InputError):
        if catalogue.is_name(name):
            return name != code.name or catalogue.construct(name).has_same_codewords(code)
    return catalogue.with_codewords_of(code) is not None


def _say_what_was_assumed(prepared: decoding.Prepared, values: Flags, decoder: Decoder) -> None:
    if prepared.capture.is_complex and not values.modulation:
        terminal.say(f"--modulation was not given; reading {prepared.capture.modulation}")
    # Libraries disagree on the sign of an LLR, far more than on that of a signal.
    is_blind = not decoder.code.syndrome(np.ones(decoder.code.n)).any()
    if values.input_kind == "llr" and is_blind and not values["flip_sign"].present:
        terminal.say(
            "taking a positive LLR for bit 0, which this code's checks cannot confirm; "
            "for log p(1) / p(0), pass --flip_sign"
        )
    if values.scale == "auto":
        terminal.say(f"using --scale={prepared.reading.scale:.4g}, estimated from the frames")
    is_needed = decoding.needs_noise_level(decoder, values.input_kind)
    if values.ebn0 is None and is_needed and not prepared.reading.channel.erases:
        terminal.say(
            f"--ebn0 was not given; using {prepared.ebn0_db:.2f} dB, estimated from the frames"
        )


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
