"""A user's function, or pair of functions, as a decoder. They see one frame, and no lanes."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from ecc_jax import codes, plugins, storage
from ecc_jax.codes import Code
from ecc_jax.decoding.decoder import Decoder, Traits, static
from ecc_jax.decoding.state import Received, State, belief_of
from ecc_jax.errors import InputError, check_count
from ecc_jax.plugins import Part
from ecc_jax.runtime import isolation
from ecc_jax.shapes import Tree

_USUAL_ITERATIONS = 50
_SIGNAL_NAMES = "signal", "y", "received"
_PROBED_FRAMES = 8


class OwnDecoder(Decoder):
    """Calls `start` on what was received, and then `proceed` on its state, if there is one."""

    part: Part = static(None)
    start: Part = static(None)
    proceed: Part | None = static(None)

    @property
    def traits(self) -> Traits:
        wanted = set(self._wanted.values())
        return super().traits._replace(
            reads_signal="signal" in wanted, needs_sigma=bool(wanted & {"llr", "sigma"})
        )

    def remember(self, received: Received) -> Tree:
        return (received.llr, _over_frames(self._begin)(received)) if self.proceed else received

    def step(self, state: State) -> State:
        if not self.proceed:
            answer = _over_frames(self._begin)(state.memory)
            return self.advance(state, self._belief(answer, state.memory.llr), state.memory)
        llr, memory = state.memory
        memory, answer = _over_frames(self._continue)(memory)
        return self.advance(state, self._belief(answer, llr), (llr, memory))

    def describe(self) -> dict[str, Any]:
        entries = self.fingerprint(self.part.value)
        iterations = {"iterations": self.iterations} if self.proceed else {}
        return {"kind": "own", "name": self.part.name, **entries} | iterations

    def first_answer(self, received: Received) -> Shaped[Array, "n"]:
        """What the user's code returns for one frame, after one step."""
        begun = self._begin(received)
        return self._continue(begun)[1] if self.proceed else begun

    @property
    def _wanted(self) -> dict[str, str]:
        """What to pass for each parameter. The first gets the LLRs, unless its name says more."""
        wanted = {}
        for index, (name, required) in enumerate(plugins.parameters(self.start.value).items()):
            if name in (*_SIGNAL_NAMES, "llr", "sigma", "code"):
                wanted[name] = "signal" if name in _SIGNAL_NAMES else name
            elif required and index:
                raise InputError(
                    f"{self.part} asks for {name}; it can have llr, signal, sigma and code"
                )
            elif not index:
                wanted[name] = "llr"
        return wanted or {"": "llr"}

    def _begin(self, received: Received) -> Tree:
        offered = received._asdict() | {"code": self.code}
        (name, first), *others = ((name, offered[what]) for name, what in self._wanted.items())
        with self.part.blamed(f"one frame, of shape [n] = ({self.code.n},)"):
            is_positional = name == next(iter(plugins.parameters(self.start.value)), "")
            by_place, by_name = ([first], {}) if is_positional else ([], {name: first})
            returned = self.start.value(*by_place, **by_name, **dict(others))
            if self.proceed:
                return jax.tree.map(jnp.asarray, returned)
        self.part.check_shape("bits or LLRs", returned, (self.code.n,), "n")
        return returned

    def _continue(self, state: Tree) -> tuple[Tree, Array]:
        assert self.proceed
        extra = {"code": self.code} if "code" in plugins.parameters(self.proceed.value) else {}
        with self.part.blamed("the state that its init returned"):
            returned = self.proceed.value(state, **extra)
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise InputError(f"the step of {self.part} must return (state, bits or LLRs)")
        self.part.check_shape("bits or LLRs", returned[1], (self.code.n,), "n")
        before, after = (jax.tree.map(_outline, each) for each in (state, returned[0]))
        if before != after:
            raise InputError(
                f"the step of {self.part} must return a state like init's, {before}, not {after}"
            )
        return jax.tree.map(
            lambda new, old: jnp.asarray(new, old.dtype), returned[0], state
        ), returned[1]

    @staticmethod
    def _belief(answer: Shaped[Array, "n frames"], llr: Array) -> Float[Array, "n frames"]:
        if jnp.issubdtype(answer.dtype, jnp.floating):
            return answer.astype(jnp.float32)
        return belief_of(answer != 0, llr)


def as_decoder(
    given: Any, code: Code | storage.PathLike | None = None, *, iterations: int | None = None
) -> Decoder:
    """Your own decoder, ready for `sweep`, `decode`, `with_retries` and the rest.

    >>> decoder = as_decoder(lambda llr: llr < 0, "hamming_7_4")
    >>> decoder(llr=jnp.array([1.0, -2, 3, 4, 5, 6, 7])).bits.tolist()
    [0, 1, 0, 0, 0, 0, 0]

    Args:
        given: A pure function of one frame that returns bits (bool or integer) or LLRs (float).
            It is given what its parameters name, of `llr`, `signal`, `sigma` and `code`.
            Or `init` and `step`, as a pair or as attributes: `init` takes those inputs and returns
            a state, and `step(state)` returns `(state, bits or LLRs)`. Or a function or class
            that takes only the code, and returns one of these or a `Decoder`. Or the
            `module:name` of any of them.
        code: The code to decode.
        iterations: The most steps of a pair; by default its own `iterations`, or 50.
    """
    part = given if isinstance(given, Decoder) else plugins.find("decoder", given)
    if part is None:
        raise InputError(f"{given!r} is not a decoder, a function or a module:name")
    made = part.value if isinstance(part, Part) else part
    code = None if code is None else codes.get(code)
    if isinstance(part, Part) and not isinstance(made, Decoder):
        if code is None:
            raise InputError(f"{part} needs to be told the code")
        takes_code = [name for name, must in plugins.parameters(made).items() if must] == ["code"]
        if takes_code or inspect.isclass(made):
            with part.blamed("the code" if takes_code else "being made without arguments"):
                made = made(*[code] * takes_code)
        if not isinstance(made, Decoder):
            return _wrapped(part, made, code, iterations)
    if code is not None and not code.has_same_codewords(made.code):
        raise InputError(f"the decoder is for {made.code.name}, which is not the code {code.name}")
    if iterations is not None:
        raise InputError("iterations applies only to an init and step pair")
    return made


def _wrapped(part: Part, made: Any, code: Code, iterations: int | None) -> Decoder:
    functions = (made.init, made.step) if hasattr(made, "init") and hasattr(made, "step") else made
    functions = functions if isinstance(functions, tuple) else (functions,)
    if len(functions) not in (1, 2) or not all(map(callable, functions)):
        raise InputError(f"{part} must be a function, or have an init and a step")
    if len(functions) == 1 and iterations is not None:
        raise InputError(f"iterations does not apply to {part}, which decodes in one call")
    usual = getattr(made, "iterations", _USUAL_ITERATIONS) if functions[1:] else 1
    iterations = usual if iterations is None else iterations
    check_count("iterations", iterations, 0)
    start, *rest = (Part(part.kind, part.name, function) for function in functions)
    decoder = OwnDecoder(code, iterations, part=part, start=start, proceed=next(iter(rest), None))
    _check_meaning(decoder)
    return decoder


@isolation.usual_arithmetic()
def _check_meaning(decoder: OwnDecoder) -> None:
    """Refuses 0.0 and 1.0, probabilities, and integer signs, all of which would read as garbage."""
    code, random = decoder.code, np.random.default_rng(0)
    sent = code.encode(random.integers(0, 2, (_PROBED_FRAMES, code.k)))
    signal = (1 - 2.0 * sent + 0.2 * random.normal(size=sent.shape)).astype(np.float32)
    batch = Received(signal, 8 * signal, jnp.full(len(sent), 0.5, jnp.float32))
    answers = jax.jit(jax.vmap(decoder.first_answer))(batch)
    if isinstance(answers, jax.core.Tracer):
        return
    values = np.asarray(answers, float)
    if not jnp.issubdtype(answers.dtype, jnp.floating):
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"{decoder.part} returns integers other than 0 and 1; LLRs are floats")
    elif values.any() and values.min() >= 0 and values.max() <= 1:
        raise InputError(
            f"{decoder.part} returns floats from 0 to 1; return bits as bool or integers, "
            "or LLRs that are negative for a 1"
        )


def _over_frames(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _outline(leaf: Any) -> str:
    """A leaf's shape and kind of number, such as float[7]."""
    array = jnp.asarray(leaf)
    kind = "float" if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype
    return f"{kind}{list(array.shape)}"
