"""Which channels, receivers, estimators and decoders go together."""

from typing import Any

from ecc_jax import channels
from ecc_jax.channels.link import Link
from ecc_jax.decoding.decoder import Decoder, innermost
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods.neural_decoder import NeuralDecoder
from ecc_jax.results import strata
from ecc_jax.results.estimators import ESTIMATORS


def usual_link(decoder: Decoder, channel: Any, modulation: str | None) -> tuple[Any, str]:
    """The channel and the modulation; where one is None, that of the decoder's training."""
    if not isinstance(trained := innermost(decoder), NeuralDecoder):
        return channel or "awgn", modulation or "bpsk"
    config = trained.network.config
    channel = channel or config.part("channel") or config.settings.channel
    is_alike = channel is config.own.channel or channel in channels.MODULATED_NAMES
    return channel, modulation or (config.settings.modulation if is_alike else "bpsk")


def checked_link(
    decoder: Decoder,
    channel: Any = "awgn",
    fading_known: bool = False,
    estimator: str = "plain",
    gaussian_llr: bool = False,
    modulation: str = "bpsk",
    assumed_ebn0_offset: float = 0.0,
) -> Link:
    """The link, if its parts suit each other and the decoder."""
    row = channels.get(channel, modulation)
    check_choice("estimator", estimator, ESTIMATORS)
    decoder.code.transmission.order(row.bits_per_symbol)
    if row.erases and decoder.traits.guesses:
        decoder.code.check_dense("telling this decoder's guesses from its answers")
    is_demapped = row.bits_per_symbol > 1
    if gaussian_llr and is_demapped:
        raise InputError(f"gaussian_llr does not apply to {modulation}, whose demapper is exact")
    if is_demapped and row.fades:
        fading_known = True
    elif fading_known and (not row.fades or decoder.traits.reads_signal):
        raise InputError("fading_known applies only to classical decoders on the rayleigh channel")
    if gaussian_llr and (row.is_gaussian or fading_known):
        raise InputError(
            "gaussian_llr applies only to channels other than awgn, without fading_known"
        )
    if estimator == "stratified":
        _check_stratified(decoder, row.is_gaussian)
    if isinstance(assumed_ebn0_offset, str) or not abs(assumed_ebn0_offset) <= 30:
        raise InputError(
            f"assumed_ebn0_offset must be within 30 dB of 0, not {assumed_ebn0_offset}"
        )
    if assumed_ebn0_offset and (is_demapped or row.erases or (row.part and not gaussian_llr)):
        raise InputError(
            "assumed_ebn0_offset needs bpsk on a channel whose LLRs the receiver works out: one of "
            "ours other than bec, or any with gaussian_llr"
        )
    return Link(
        row, fading_known, estimator == "stratified", gaussian_llr, float(assumed_ebn0_offset)
    )


def _check_stratified(decoder: Decoder, is_gaussian: bool) -> None:
    if not is_gaussian or not decoder.code.transmission.is_whole:
        raise InputError(
            "the stratified estimator needs bpsk on the awgn channel, and a code without "
            "puncturing or rate matching"
        )
    if not decoder.early_exit:
        raise InputError("the stratified estimator needs early exit, as it skips flawless frames")
    if decoder.code.n > strata.LONGEST_CODE:
        raise InputError(f"the stratified estimator takes codes up to n = {strata.LONGEST_CODE}")
