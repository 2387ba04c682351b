"""The pure layer: a link and a whole sweep under jit and vmap, and a gradient through BP."""

import jax
import jax.numpy as jnp

import ecc_jax

code = ecc_jax.codes.get("ldpc_49_24")
decoder = ecc_jax.classical.bp(code, iterations=5)


def wrong_bits(key: jax.Array, sigma: float) -> jax.Array:
    """The wrong message bits of one frame."""
    message_key, noise_key = jax.random.split(key)
    message = jax.random.bernoulli(message_key, shape=(code.k,))
    signal = ecc_jax.channels.awgn(noise_key, code.encode(message), sigma)
    return jnp.sum(code.message(decoder(signal, sigma).bits) != message)


def loss(scale: jax.Array) -> jax.Array:
    """The cross-entropy after five iterations on LLRs of `scale` times the signal."""
    sent = code.encode(jax.random.bernoulli(jax.random.key(1), shape=(64, code.k)))
    signal = ecc_jax.channels.awgn(jax.random.key(2), sent, 0.7)
    belief = decoder.fixed_length()(llr=scale * signal).belief
    return jnp.mean(jax.nn.softplus(-ecc_jax.channels.modulate(sent) * belief))


keys = jax.random.split(jax.random.key(0), 1000)
message_ber = jax.jit(jax.vmap(wrong_bits, (0, None)))(keys, 0.7).mean() / code.k
rates = jax.jit(lambda key, ebn0: ecc_jax.error_rates(decoder, key, ebn0, 10_000))(
    keys[0], jnp.arange(2.0, 6.0)
)
slope = jax.jit(jax.grad(loss))(1.0)
print(f"message BER {message_ber:.4f}; BER at 2 to 5 dB {rates.ber}; slope {slope:.3f}")
