"""The stated baseline: our ECCT and CrossMPT weights in plain eager PyTorch.

It decodes as the authors' programs do. DDECC runs every frame through all m steps, ECCT and
CrossMPT run every frame, and SB-ECC drops finished frames.
"""

from typing import Any

import numpy as np
import torch
from flax import traverse_util
from torch.nn import functional

from ecc_jax import Model, nn

Tensor = Any


class EagerModel:
    """Tokens are `[frames, tokens, width]` and attention is dense and masked."""

    def __init__(self, model: Model) -> None:
        flat = traverse_util.flatten_dict(model.weights["params"], sep="/")
        self.weights = {
            name.removeprefix("backbone/"): torch.tensor(np.asarray(value), requires_grad=True)
            for name, value in flat.items()
        }
        self.settings, self.code = model.settings, model.code
        self.checks = torch.tensor(self.code.parity_check, dtype=torch.float32)
        self.forbidden = ~torch.tensor(nn.attention_mask(model.code))

    def syndrome(self, signal: Tensor) -> Tensor:
        """The failed checks of `[..., n]`."""
        return (signal < 0).float() @ self.checks.T % 2

    def __call__(self, signal: Tensor) -> Tensor:
        """The network's outputs for `[frames, n]`."""
        syndrome, n = self.syndrome(signal), self.code.n
        values = signal if self.settings.method == "sbecc" else signal.abs()
        tokens = (
            torch.cat([values, 1 - 2 * syndrome], dim=1)[..., None] * self.weights["embedding"].T
        )
        if self.settings.method == "ddecc":
            tokens = tokens * self.weights["counts/table"][syndrome.sum(1).long()][:, None]
        parts = [tokens] if self.settings.backbone == "ecct" else [tokens[:, :n], tokens[:, n:]]
        for layer in range(self.settings.num_layers):
            name = f"blocks_{layer}"
            if len(parts) == 1:
                parts = [self._block(name, parts[0], None, self.forbidden)]
            else:
                bits = self._block(name, parts[0], parts[1], self.forbidden[:n, n:])
                parts = [bits, self._block(name, parts[1], bits, self.forbidden[n:, :n])]
            if layer + 1 == self.settings.num_layers // 2:
                parts = [self._norm("middle_norm", part) for part in parts]
        scalars = self._linear("token_output", self._norm("final_norm", torch.cat(parts, dim=1)))
        return self._linear("bit_output", scalars[..., 0])

    def train(self, optimizer: Any, batch_size: int, steps: int, network: Any = None) -> int:
        """Takes so many steps of the direct method, through a compiled `network` if given one."""
        for _ in range(steps):
            signal = 1 + 0.5 * torch.randn(batch_size, self.code.n)
            optimizer.zero_grad()
            logits = (network or self)(signal)
            loss = functional.binary_cross_entropy_with_logits(logits, (signal < 0).float())
            loss.backward()
            optimizer.step()
        loss.item()  # Waits for the device.
        return steps

    def decode(self, signal: Tensor) -> Tensor:
        """The decided bits, by the method's default decoder."""
        with torch.no_grad():
            if self.settings.method == "direct":
                return (signal < 0) != (self(signal) > 0)
            return (
                self._diffuse(signal) if self.settings.method == "ddecc" else self._flow(signal)
            ) < 0

    def _diffuse(self, signal: Tensor) -> Tensor:
        lengths = torch.arange(1.0, 21.0)
        for _ in range(self.code.m):
            failed = self.syndrome(signal).sum(1, keepdim=True)
            predicted = 1 - 2 * ((signal < 0) != (self(signal) > 0)).float()
            cumulative = 0.01 * (failed + 1)
            move = cumulative.sqrt() * 0.01 / (cumulative + 0.01) * (signal - predicted)
            trials = signal[:, None] - lengths[:, None] * move[:, None]
            best = self.syndrome(trials).sum(2).argmin(1)
            signal = torch.where(failed > 0, signal - lengths[best][:, None] * move, signal)
        return signal

    def _flow(self, signal: Tensor) -> Tensor:
        signal, size = signal.clone(), (self.settings.sigma_max - self.settings.sigma_min) / 10
        for _ in range(9):
            if (unfinished := self.syndrome(signal).any(1)).any():
                signal[unfinished] -= size * self(signal[unfinished])
        return signal

    def _block(
        self, name: str, tokens: Tensor, sources: Tensor | None, forbidden: Tensor
    ) -> Tensor:
        normalised = self._norm(f"{name}/norm", tokens)
        sources = normalised if sources is None else sources
        query, key, value = (
            self._linear(f"{name}/{part}", inputs)
            .unflatten(2, (self.settings.num_heads, -1))
            .transpose(1, 2)
            for part, inputs in (("query", normalised), ("key", sources), ("value", sources))
        )
        scores = (query @ key.transpose(2, 3) / query.shape[3] ** 0.5).masked_fill(forbidden, -1e9)
        tokens = tokens + self._linear(
            f"{name}/output", (scores.softmax(3) @ value).transpose(1, 2).flatten(2)
        )
        inner = self._linear(
            f"{name}/feed_forward/expand", self._norm(f"{name}/feed_forward/norm", tokens)
        )
        return tokens + self._linear(f"{name}/feed_forward/contract", functional.gelu(inner))

    def _linear(self, name: str, inputs: Tensor) -> Tensor:
        return functional.linear(
            inputs, self.weights[f"{name}/kernel"], self.weights[f"{name}/bias"]
        )

    def _norm(self, name: str, inputs: Tensor) -> Tensor:
        scale, bias = self.weights[f"{name}/scale"], self.weights[f"{name}/bias"]
        return functional.layer_norm(inputs, scale.shape, scale, bias)
