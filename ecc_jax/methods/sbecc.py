"""SB-ECC: a noise predictor on the signed signal, integrated as a probability-flow ODE.

"Score-Based Error Correcting Code Decoder", arXiv:2605.28358. We worked from the authors' code
and a summary, which numbers no equations; so they are written out here.
"""

from typing import Any

import jax.numpy as jnp

from ecc_jax import channels, plugins
from ecc_jax.errors import InputError, check_choice
from ecc_jax.methods import solvers
from ecc_jax.methods.batches import Draw
from ecc_jax.methods.calls import BoundNetwork, Inputs
from ecc_jax.methods.method import Method, check_step_size
from ecc_jax.plugins.fields import option, setting
from ecc_jax.shapes import Values, Words


class SBECC(Method):
    """Learns the noise in a signal at every level, and follows it downwards until no check fails.

    Its decoder makes at most `iterations` updates by a `solver`, which is a name or a function like
    `solvers.heun`. More updates are each shorter, unless `step_size` is set.
    """

    sigma_min: float = setting(
        0.1,
        "Least training noise; with shared weights, that of a code of rate 1/2.",
        least=1e-3,
        traced=True,
    )
    sigma_max: float = setting(0.8, "Most training noise.", least=1e-3, traced=True)
    score_input: str = setting(
        "signed",
        "Network input: y; |y| with the sign restored at the output; or |y| alone.",
        choices=("signed", "magnitude", "unsigned"),
    )
    sigma_condition: bool = setting(False, "Tell the network the noise level.")
    solver: Any = option("euler", f"<{'|'.join(solvers.SOLVERS)}|module:name>: the ODE solver.")
    step_size: float | None = option(
        None, "A step in sigma; an even share of its range unless set."
    )

    lacks = "train_ebn0", "train_probability"
    skip_gain = 0.0
    believes_in_signal = True
    usual_iterations = 9

    @property
    def condition(self) -> str:
        return "scalar" if self.sigma_condition else "none"

    def inputs(self, signal: Words, sigma: Values) -> Inputs:
        """The signed signal and the syndrome, or what an ablation puts in their place."""
        magnitudes, syndrome, _ = super().inputs(signal, sigma)
        values = signal if self.score_input == "signed" else magnitudes
        return Inputs(values, syndrome, sigma if self.condition == "scalar" else None)

    def predicted_noise(self, network: BoundNetwork, signal: Words, sigma: Values) -> Words:
        """epsilon(y, s): the estimate of the unit noise in y, which is the score times -sigma."""
        outputs = network(*self.inputs(signal, sigma))
        # From |y| the noise is known only relative to the sign of y.
        return (
            channels.modulate(signal < 0) * outputs if self.score_input == "magnitude" else outputs
        )

    def noise_level(self, batch: Draw) -> Values:
        """Uniform from `sigma_min` to `sigma_max`."""
        least, most = self.sigmas
        return least + (most - least) * batch.level

    @property
    def sigmas(self) -> tuple[Any, Any]:
        """Where the weights serve any code, the settings are for rate 1/2, and keep their Eb/N0."""
        if not self.backbone.is_shared:
            return self.sigma_min, self.sigma_max
        scale = (2 * self.code.rate) ** -0.5
        return self.sigma_min * scale, self.sigma_max * scale

    def loss_terms(self, network: BoundNetwork, batch: Draw) -> dict[str, Values]:
        """The term `noise`: |epsilon(x + sigma z, s) - z|^2 / 2n, on random codewords x."""
        sigma = self.noise_level(batch)
        signal, clean = batch.received(sigma)
        errors = self.predicted_noise(network, signal, sigma) - (signal - clean) / sigma
        return {"noise": jnp.mean(jnp.square(errors), axis=0) / 2}

    def start(self, signal: Words, sigma: Values) -> solvers.Path:
        """The state is the ODE's path, whose time is the noise level."""
        return solvers.start(signal, sigma)

    def step(self, network: BoundNetwork, path: solvers.Path) -> tuple[solvers.Path, Words]:
        """Algorithm 2: one update of dy/dsigma = epsilon(y, s), on `iterations` + 1 points."""

        def field(signal: Words, sigma: Values) -> Words:
            return self.predicted_noise(network, signal, jnp.clip(sigma, least, most))

        least, most = self.sigmas
        size = self.step_size or (most - least) / (self.iterations + 1)
        path = solvers.of(self.solver)(field, path, -size)
        return path, path.position

    def check_settings(self) -> None:
        if self.sigma_min >= self.sigma_max:
            raise InputError("sigma_min must be below sigma_max")

    def check_options(self) -> None:
        if not plugins.find("solver", self.solver):
            check_choice("solver", self.solver, solvers.SOLVERS)
        super().check_options()
        check_step_size(self.step_size)

    def recorded_options(self) -> dict[str, Any]:
        size = {} if self.step_size is None else {"step_size": self.step_size}
        return {"solver": solvers.name_of(self.solver)} | size
