"""Eight changes to the papers' models. docs/change-one-thing.md compares each with its parent."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from scipy import sparse

from ecc_jax import solvers
from ecc_jax.methods import DDECC, ECCFM
from ecc_jax.networks import ECCM, ECCT, CrossMPT, MambaBlock, TransformerBlock


class SigmoidGate(MambaBlock):
    def gate(self, normalised):
        return jax.nn.sigmoid(self.project("gate", normalised))


class SigmoidECCM(ECCM):
    mamba_block = SigmoidGate


class TwoHops(CrossMPT):
    def masks(self):
        h = self.code.parity_check.astype(int)
        reached = h @ h.T @ h > 0
        return reached.T, reached


class ByDistance(TransformerBlock):
    def bias(self):
        h = self.code.parity_check
        hops = sparse.csgraph.shortest_path(sparse.bmat([[None, h.T], [h, None]]), unweighted=True)
        table = self.param("by_distance", nn.initializers.zeros, (self.num_heads, 5))
        return table[:, hops.clip(max=4).astype(int)]


class DistanceECCT(ECCT):
    attention_block = ByDistance


class Positions(ECCT):
    def setup(self):
        super().setup()
        shape = self.width, self.code.n + self.code.m, 1
        self.positions = self.param("positions", nn.initializers.normal(0.02), shape)

    def embed(self, values, checks, scale):
        return super().embed(values, checks, scale) + self.positions


class Reminded(ECCT):
    def embed(self, values, checks, scale):
        embedding = super().embed(values, checks, scale)
        return jnp.zeros_like(embedding), embedding

    def block(self, hidden, index, dropout):
        tokens, embedding = hidden
        tokens = tokens + embedding if index == 0 else tokens
        return super().block(tokens, index, dropout), embedding

    def read(self, hidden):
        return super().read(hidden[0])


def midpoint(field, path, size):
    half = solvers.euler(field, path, size / 2)
    position = path.position + size * field(half.position, half.time)
    return half._replace(position=position, time=path.time + size)


class Weighted(ECCFM):
    power: float = 1.0

    def loss_terms(self, network, batch):
        terms = super().loss_terms(network, batch)
        weight = (0.5 / self.noise_level(batch)) ** self.power
        return terms | {"consistency": weight * terms["consistency"]}


class Cautious(DDECC):
    def step_length(self, signal, move):
        return (1 + super().step_length(signal, move)) / 2
