"""Stochastic L-BFGS beside SGD and Adam on scikit-learn's digits, each at its best learning rate.

All decay their rate to zero along a cosine. A pass is one gradient of every training image, so
the two gradients in a step of stochastic L-BFGS count twice.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxqn
from bench.manual import table
from bench.measure import compiled, median_of

TRAINING, BATCH = 1536, 128
RATES = 10 ** np.arange(-3, 1.1, 0.25)
OPTIMIZERS: dict[str, tuple[Callable, int]] = {
    "SGD with momentum": (lambda rate: optax.sgd(rate, 0.9), 1),
    "Adam": (optax.adam, 1),
    "stochastic L-BFGS": (jaxqn.optax.stochastic_lbfgs, 2),
}


def network(sizes: tuple[int, ...], seed: int = 0) -> list[tuple]:
    rng = np.random.default_rng(seed)
    shapes = itertools.pairwise(sizes)
    return [(rng.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in shapes]


def forward(layers: list[tuple], x: Any) -> jax.Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def loss(layers: list[tuple], batch: tuple) -> jax.Array:
    fit = optax.softmax_cross_entropy_with_integer_labels(forward(layers, batch[0]), batch[1])
    return fit.mean() + 5e-5 * optax.tree.norm(layers, squared=True)


def _row(sizes: tuple[int, ...], passes: int, name: str) -> tuple:
    digits, rng = load_digits(), np.random.default_rng(0)
    order = rng.permutation(len(digits.data))
    images, labels = jnp.asarray(digits.data[order] / 16), jnp.asarray(digits.target[order])
    make, cost = OPTIMIZERS[name]
    rows = np.concatenate([rng.permutation(TRAINING) for _ in range(passes // cost)])
    rows = rows.reshape(-1, BATCH)

    def train(rate: jax.Array) -> tuple:
        decay = optax.cosine_decay_schedule(1.0, len(rows))
        optimizer = optax.with_extra_args_support(make(lambda count: rate * decay(count)))

        def step(carry: tuple, rows: jax.Array) -> tuple:
            (layers, state), batch = carry, (images[rows], labels[rows])
            gradient = jax.grad(loss)(layers, batch)
            updates, state = optimizer.update(gradient, state, layers, value_fn=loss, batch=batch)
            return (optax.apply_updates(layers, updates), state), None

        start = network(sizes)
        (layers, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), rows)
        right = forward(layers, images[TRAINING:]).argmax(1) == labels[TRAINING:]
        return loss(layers, (images[:TRAINING], labels[:TRAINING])), 100 * right.mean()

    program = compiled(train, RATES[0])
    rate = RATES[np.nanargmin([program(rate)[0] for rate in RATES])]
    timing = median_of(lambda: program(rate))
    value, accuracy = timing.output
    model = "-".join(map(str, sizes))
    return model, passes, name, rate, f"{value:.4f}", float(accuracy), timing.ms


def run() -> None:
    table(
        "Mini-batches of digits",
        ("layers", "passes", "optimiser", "best rate", "training loss", "% right on test", "ms"),
        (
            _row(sizes, passes, name)
            for sizes in ((64, 10), (64, 32, 10))
            for passes in (10, 60)
            for name in OPTIMIZERS
        ),
    )
