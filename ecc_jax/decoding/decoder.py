"""What every decoder is: `init` and `step`, pure functions on a state that says when it is done."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from ecc_jax.codes import Code, tanner
from ecc_jax.decoding.pool import Pool, step_open_lanes
from ecc_jax.decoding.state import Decoded, Received, State, receive
from ecc_jax.errors import InputError
from ecc_jax.plugins import edits, sources
from ecc_jax.runtime import devices, isolation
from ecc_jax.shapes import Flags, Tree, Words


def static(default: Any = ..., **options: Any) -> Any:
    """A decoder's field that is compiled in, rather than passed as an array."""
    given = {} if default is ... else {"default": default}
    return struct.field(pytree_node=False, **given, **options)


class Traits(NamedTuple):
    """What a decoder reads, and what its beliefs mean."""

    needs_sigma: bool = False
    """Whether its decisions depend on knowing the noise level."""
    reads_signal: bool = False
    """Whether it works on y, as the networks do, rather than on LLRs."""
    believes_in_signal: bool = False
    """Whether its belief is a denoised signal, rather than LLRs."""
    guesses: bool = True
    """Whether it may decide an erased bit that the checks leave open."""
    saturates: bool = False
    """Whether it needs a slower form to overrule an LLR past `LARGE_LLR`."""

    def needs_noise_level(self, has_signal: bool, has_llr: bool) -> bool:
        """Whether sigma matters: to the decoder itself, or to make the input that it reads."""
        if self.reads_signal:
            return self.needs_sigma or not has_signal
        return self.needs_sigma and not has_llr


class Tuning(NamedTuple):
    """How a decoder is driven fastest. None of it changes a decision."""

    lanes: int
    """The size of the pool that suits it on this device."""
    draws_in_lanes: bool = False
    """Whether a sweep skips its queue: for cheap steps, or a step with a queue of its own."""
    patience: float = 0.7
    """There, the idle steps a lane that are worth a refill. Cheaper steps are worth more."""


class LinkTraits(NamedTuple):
    """What a link asks of a decoder, and of every decoder inside it."""

    erasures: bool = False
    """A belief of 0 is an open bit: its frame is not done, and it counts as wrong."""
    large_llrs: bool = False
    """An LLR past `LARGE_LLR` may be wrong."""


class Decoder(struct.PyTreeNode):
    """A decoder for one code: a pytree whose leaves are its weights.

    A subclass gives `step` and `describe`, `remember` if it keeps more than the input, and
    `traits` if they are not the usual ones. Its `State` has the frames on the last axis.
    Calling it is pure, so it composes with `jax.jit`, `jax.vmap` and `jax.export`.
    """

    code: Code = static()
    iterations: int = static(1)
    """The most steps that a frame may take."""
    lanes: int = static(0)
    """The size of the pool; 0 leaves it to the tuning."""
    early_exit: bool = static(True, kw_only=True)
    """Whether a frame stops at a codeword; see `fixed_length`."""
    link_traits: LinkTraits = static(LinkTraits(), kw_only=True)

    def __init_subclass__(cls, **options: Any) -> None:
        # JAX 0.10 takes dataclasses with equal fields for the same tree, whatever their classes,
        # and may then run one's compiled program for the other. So the class is a field too.
        cls.__annotations__["_class"] = type
        cls._class = static(cls, kw_only=True, repr=False)  # type: ignore[attr-defined]
        super().__init_subclass__(**options)
        # A dataclass would hash the weights, and so `jax.jit(decoder)` would fail.
        cls.__hash__ = lambda self: hash(jax.tree.structure(self))  # type: ignore[method-assign]
        cls.__eq__ = _is_same  # type: ignore[method-assign, assignment]

    def __post_init__(self) -> None:
        # A decoder that is built from another's fields must not take that one's class.
        object.__setattr__(self, "_class", type(self))

    def init(self, received: Received) -> State:
        """The state before the first step."""
        steps = jnp.zeros(received.sigma.shape, jnp.int32)
        return State(received.llr, steps, steps > 0, self.remember(received))

    def remember(self, received: Received) -> Tree:
        """The state's first memory."""
        return received

    def step(self, state: State) -> State:
        """Advances every lane."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Its `name` and options. Ours also give the `kind` that `make_decoder` builds from."""
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        """What it reads, and what its beliefs mean."""
        return Traits()

    @property
    def tuning(self) -> Tuning:
        """How it is driven fastest."""
        return Tuning(devices.lanes_for(8 * self.code.n))

    def fixed_length(self) -> "Decoder":
        """This decoder without early exit: every frame takes every step, even a codeword.

        Calling it is then a loop of known length, which `jax.grad` can differentiate.
        """
        return self.replace(early_exit=False)

    def bound(self, *, erasures: bool = False, large_llrs: bool = False) -> "Decoder":
        """This decoder, and each one inside it, under these further `LinkTraits`."""

        def bind(part: Decoder) -> Decoder:
            # One that never saturates stays equal, and so keeps its compiled programs.
            added = erasures, large_llrs and part.traits.saturates
            return part.replace(link_traits=LinkTraits(*map(operator.or_, part.link_traits, added)))

        return throughout(self, bind)

    @property
    def belief_is(self) -> str:
        """What the size of its belief means: "llr", "signal" or "ranking". See docs/captures.md."""
        return "ranking"

    def record(self) -> dict[str, Any]:
        """What a result file says of this decoder."""
        described = self.describe()
        if sources.is_users(type(self)):
            described = described | self.fingerprint(type(self))
        if self.early_exit:
            return described
        return described | {"name": f"{described['name']}, no early exit", "early_exit": False}

    def fingerprint(self, own: Any) -> dict[str, str]:
        """What shows an edit to the user's object that computes its step."""
        frame: Any = jax.ShapeDtypeStruct((self.code.n, 1), jnp.float32)
        sigma: Any = jax.ShapeDtypeStruct((1,), jnp.float32)
        return edits.take(
            "", lambda it, got: it.step(it.init(got)), self, Received(frame, frame, sigma), of=[own]
        )

    def leaves_open(self, belief: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """The bits that a belief does not decide. Without erasures, a belief of 0 decides 0."""
        return ~(jnp.abs(belief) > 0) if self.link_traits.erasures else jnp.isnan(belief)

    def is_settled(self, belief: Words) -> Flags:
        """Whether each lane may stop with this belief."""
        is_settled = tanner.is_codeword(self.code, belief < 0) & self.early_exit
        if self.link_traits.erasures:
            is_settled &= ~jnp.any(self.leaves_open(belief), axis=0)
        return is_settled

    def advance(self, state: State, belief: Words, memory: Tree, cost: int = 1) -> State:
        """Ends a step: a frame is done at a codeword, or when its steps are spent."""
        steps = state.steps + cost
        done = self.is_settled(belief) | (steps >= self.iterations * cost)
        return State(belief, steps, done, memory)

    def trajectory(self, received: Received) -> Float[Array, "steps n frames"]:
        """The belief after each step, for diagnostics; a frame that is done keeps its last."""

        def step(old: State, _: None) -> tuple[State, Words]:
            new = jax.lax.cond(
                jnp.all(old.done), lambda: old, lambda: step_open_lanes(self.step, old)
            )
            return new, new.belief

        start = self.init(received)._replace(done=self.is_settled(received.llr))
        return jax.lax.scan(step, start, length=self.iterations)[1]

    @isolation.usual_arithmetic()
    def __call__(
        self,
        signal: Float[ArrayLike, "... n"] | None = None,
        sigma: ArrayLike | None = None,
        *,
        llr: Float[ArrayLike, "... n"] | None = None,
    ) -> Decoded:
        """Decodes AWGN outputs, or LLRs, or both of another channel.

        `sigma` is one noise level, or one a frame. It turns a signal into LLRs, and LLRs into the
        signal that a network reads. A frame is as `code.transmitted` sends it, or else has all n
        positions.
        """
        given = [jnp.asarray(part, jnp.float32) for part in (signal, llr) if part is not None]
        if not given:
            raise InputError("give a signal, or llr=")
        given = [jnp.asarray(self.code.transmission.in_place(part)) for part in given]
        shape = given[0].shape
        for part in given:
            if part.shape != (*shape[:-1], self.code.n):
                width = self.code.transmission.width
                raise InputError(f"frames must have shape [..., {width}], not {part.shape}")
        if sigma is None and self.traits.needs_noise_level(signal is not None, llr is not None):
            raise InputError("this decoder needs the noise level, sigma")
        sigmas = jnp.broadcast_to(
            jnp.asarray(1 if sigma is None else sigma, jnp.float32), shape[:-1]
        )
        rows = [part.reshape(-1, self.code.n) for part in given]
        batch = receive(
            None if signal is None else rows[0],
            sigmas.reshape(-1),
            None if llr is None else rows[-1],
        )
        run = decode_batch if self.early_exit else _take_every_step
        decoded = run(self.bound(large_llrs=True), batch)
        return Decoded(decoded.belief.reshape(shape), decoded.steps.reshape(shape[:-1]))


def pool_of(decoder: Decoder) -> Pool:
    """The pool that drives a decoder."""
    return Pool(decoder.init, decoder.step, decoder.lanes or decoder.tuning.lanes)


def decode_batch(
    decoder: Decoder, batch: Received, wanted: Flags | bool = True, pool: Pool | None = None
) -> Decoded:
    """Decodes the wanted frames of a batch, in the decoder's own pool unless given another."""
    hard = Decoded(batch.llr, jnp.zeros(batch.sigma.shape, jnp.int32))
    if decoder.iterations == 0:
        return hard
    pending = wanted & needs_steps(decoder, batch)
    return Decoded(*(pool or pool_of(decoder)).run(batch, pending, hard))


def needs_steps(decoder: Decoder, batch: Received) -> Flags:
    """`is_settled`, negated, for a batch as it arrives: a codeword keeps its hard decisions."""
    needs = ~(tanner.rows_are_codewords(decoder.code, batch.llr < 0) & decoder.early_exit)
    if decoder.link_traits.erasures:
        needs |= jnp.any(decoder.leaves_open(batch.llr), axis=1)
    return needs


def _take_every_step(decoder: Decoder, batch: Received) -> Decoded:
    """Decodes a batch in a loop of known length, which has a gradient."""
    start = decoder.init(jax.tree.map(jnp.transpose, batch))
    end = jax.lax.fori_loop(0, decoder.iterations, lambda _, state: decoder.step(state), start)
    return Decoded(end.belief.T, end.steps)


def innermost(decoder: Decoder) -> Decoder:
    """The decoder inside all of its wrappers."""
    return innermost(decoder.inner) if hasattr(decoder, "inner") else decoder


def throughout(decoder: Decoder, change: Callable[[Decoder], Decoder]) -> Decoder:
    """Changes a decoder and every decoder inside it, whatever field holds that."""
    nested = {name: part for name, part in vars(decoder).items() if isinstance(part, Decoder)}
    return change(
        decoder.replace(**{name: throughout(part, change) for name, part in nested.items()})
    )


def version_of(decoder: Decoder) -> tuple[str, ...]:
    """What the user's code in a decoder now computes. A program's key must hold it.

    An object that is kept, while a global that it reads changes, would else meet its old program.
    """
    return tuple(str(value) for name, value in decoder.record().items() if name.endswith("digest"))


def _is_same(decoder: Decoder, other: object) -> bool:
    ours: Any = jax.tree.flatten(decoder)
    theirs: Any = jax.tree.flatten(other)
    return ours[1] == theirs[1] and all(map(operator.is_, ours[0], theirs[0]))
