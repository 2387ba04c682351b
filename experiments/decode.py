"""Decodes a file of received frames, one frame a row, a block at a time.

usage: ecc-jax decode --decoder=WORKDIR --input=frames.npy --ebn0=4 --output=bits.npy
"""

import contextlib
import functools
import sys

import numpy as np
from absl import flags

from ecc_jax import channels
from ecc_jax.decoding import batches
from ecc_jax.files import captures
from experiments.support import decoders, terminal
from experiments.support.command import Flags, check_outputs, command, define_overwrite, required

_OUTPUTS = "output", "message_output", "valid_output"


def define(values: Flags) -> None:
    """Adds the flags."""
    decoders.define(values)
    flags.DEFINE_string("input", None, "The frames: .npy, .npz, .mat, text or CSV.", values)
    flags.DEFINE_enum(
        "input_kind", "signal", batches.INPUT_KINDS, "Positive means bit 0 in both.", values
    )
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
    define_overwrite(values)


def run(values: Flags) -> None:
    """Streams the input through the decoder."""
    source = required(values, "input")
    paths = {name: str(values[name].value) for name in _OUTPUTS if values[name].value}
    paths = paths or {"output": required(values, "output")}
    check_outputs(values, list(paths.values()), [source, values.code])
    for path in paths.values():
        captures.output_suffix(path)
    decoder, _ = decoders.build(values)
    code, ebn0 = decoder.code, values.ebn0
    blocks = functools.partial(
        captures.read_frames, source, batches.frame_widths(code), batches.block_size(code)
    )
    if ebn0 is None and batches.needs_noise_level(decoder, values.input_kind):
        ebn0 = batches.estimate_ebn0(
            code, blocks(), values.input_kind, channels.get(values.channel)
        )
        terminal.say(f"--ebn0 was not given; using {ebn0:.2f} dB, estimated from the frames")

    frames = codewords = 0
    with contextlib.ExitStack() as stack:
        writers = {
            name: stack.enter_context(captures.bit_writer(path)) for name, path in paths.items()
        }
        for block in blocks():
            bits = np.asarray(
                batches.decode(
                    decoder, block, ebn0_db=ebn0, kind=values.input_kind, channel=values.channel
                ).bits
            )
            valid = code.syndrome(bits).max(axis=1) == 0
            outputs = dict(zip(_OUTPUTS, (bits, code.message(bits), valid), strict=True))
            for name, write in writers.items():
                write(outputs[name])
            frames, codewords = frames + len(bits), codewords + int(valid.sum())
    terminal.say(
        f"decoded {frames:,} frames, {codewords:,} to a codeword; wrote {', '.join(paths.values())}"
    )


main = command(__doc__, define, run)

if __name__ == "__main__":
    sys.exit(main())
