"""Fitting the regressor's weights to the examples, with JAX."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from napari_tv.core.arrays import Array
from napari_tv.noise import regressor

# Chosen by the loss on held-out examples. This width keeps the weights under 1 MB in float16.
WIDTH = 224
BATCH = 256
LEARNING_RATE = 2e-3
WEIGHT_DECAY = 0.15
JITTER = 0.04  # Noise on the inputs, in their standard deviations.
DROPOUT = 0.1  # The share of the inputs that is replaced by its mean in each step.

Weights = dict[str, Any]


def _initial(rng: np.random.Generator, inputs: int, targets: Array) -> Weights:
    weights, sizes = {}, [inputs, *[WIDTH] * (regressor.RESIDUAL_LAYERS + 1)]
    for k, (fan_in, fan_out) in enumerate(pairwise(sizes)):
        weights[f"w{k}"] = rng.normal(0, 0.7 * fan_in**-0.5, (fan_in, fan_out))
        weights[f"b{k}"] = np.zeros(fan_out)
    weights["w_out"] = np.zeros((WIDTH, 3 * regressor.OUTPUTS))
    weights["b_out"] = np.concatenate(
        [np.ones(regressor.OUTPUTS), targets.mean(axis=0), np.ones(regressor.OUTPUTS)]
    )
    weights["w_linear"] = np.zeros((inputs, regressor.OUTPUTS))
    return {name: jnp.asarray(array, jnp.float32) for name, array in weights.items()}


def _importance() -> Array:
    """The weight of each output in the loss. The groups of outputs count about alike."""
    weights = np.zeros(regressor.OUTPUTS, np.float32)
    for group, total in (
        (regressor.VARIANCE, 0.5),
        (regressor.BY_BIN, 2.5),
        (regressor.POWER, 2),
        (regressor.SHARED, 1.5),
    ):
        weights[group] = total / len(weights[group])
    return weights


def loss(weights: Weights, rows: Any, targets: Any) -> Any:
    """The pinball loss of the quantiles, and the cross-entropy of the flags.

    An error is divided by the square root of the predicted spread (Seitzer et al. 2022). Otherwise
    the examples that cannot be told would drown those that can be told to a percent.
    """
    out = regressor.forward(weights, rows, jnp)
    errors, quantiles = targets[:, None] - out, jnp.array(regressor.QUANTILES)[:, None]
    pinball = jnp.maximum(quantiles * errors, (quantiles - 1) * errors).sum(axis=1)
    spread = jax.lax.stop_gradient(out[:, 2] - out[:, 0]) / 2
    flags = optax.sigmoid_binary_cross_entropy(
        out[:, 1, regressor.FLAGS], targets[:, regressor.FLAGS]
    )
    return ((pinball / jnp.sqrt(spread + 0.03)) @ _importance() + 0.3 * flags.sum(axis=1)).mean()


def _batches(rng: np.random.Generator, count: int, steps: int) -> Iterator[Array]:
    order = np.concatenate([rng.permutation(count) for _ in range(steps * BATCH // count + 1)])
    yield from order[: steps * BATCH].reshape(steps, BATCH)


def fit(rows: Array, targets: Array, epochs: int, seed: int) -> dict[str, Array]:
    """The weights in float16, as ``regressor.forward`` takes them."""
    rng, steps = np.random.default_rng(seed), epochs * len(rows) // BATCH
    scaling = {
        "mean": rows.mean(axis=0, dtype=np.float64).astype(np.float16),
        "deviation": (rows[::4].std(axis=0, dtype=np.float64) + 0.1).astype(np.float16),
    }
    fixed = {name: jnp.asarray(array, jnp.float32) for name, array in scaling.items()}
    targets = targets.astype(np.float32)
    schedule = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, steps // 20, steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1), optax.adamw(schedule, b2=0.99, weight_decay=WEIGHT_DECAY)
    )

    @jax.jit
    def step(
        weights: Weights, state: Any, x: Any, jitter: Any, kept: Any, y: Any
    ) -> tuple[Weights, Any]:
        x = fixed["mean"] + (x.astype(jnp.float32) + jitter - fixed["mean"]) * kept
        gradient = jax.grad(lambda own: loss(own | fixed, x, y))(weights)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state

    weights = _initial(rng, rows.shape[1], targets)
    state = optimiser.init(weights)
    jitters = JITTER * scaling["deviation"] * rng.standard_normal((61, BATCH, rows.shape[1]))
    jitters = [jnp.asarray(jitter, jnp.float32) for jitter in jitters]
    masks = (rng.random((59, BATCH, rows.shape[1])) > DROPOUT) / (1 - DROPOUT)
    masks = [jnp.asarray(mask, jnp.float32) for mask in masks]
    for k, batch in enumerate(_batches(rng, len(rows), steps)):
        weights, state = step(
            weights,
            state,
            rows[batch],
            jitters[k % len(jitters)],
            masks[k % len(masks)],
            targets[batch],
        )
    return scaling | {name: np.asarray(array, np.float16) for name, array in weights.items()}
