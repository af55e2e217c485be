"""Solve one batch across several processes, each of which reads only its own share of the data.

Start the same command on every machine, with its own index:

    python examples/distributed.py data.npy --coordinator 127.0.0.1:29500 --processes 2 --index 0
    python examples/distributed.py data.npy --coordinator 127.0.0.1:29500 --processes 2 --index 1

`data.npy` holds one sample a row, on a file system that all can read. `--create` writes an
example and exits. JAX does not authenticate this traffic, so keep it on a private network.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import jaxqn


def robust_misfit(centre, sample):
    return jnp.sum(jnp.sqrt(1 + (sample - centre) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--create", action="store_true")
    parser.add_argument("--coordinator", default="127.0.0.1:29500")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--index", type=int, default=0)
    parser.add_argument("--output", help="where the first process saves the solutions")
    options = parser.parse_args()
    if options.create:
        np.save(options.data, np.random.default_rng(0).standard_t(3, (1003, 50)).astype("float32"))
        return

    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.index,
        coordinator_bind_address=options.coordinator,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("problems",))
    samples = np.load(options.data, mmap_mode="r")
    result = jaxqn.minimize_batch(robust_misfit, 0.0, (samples,), in_axes=(None, 0), mesh=mesh)

    centres, success = multihost_utils.process_allgather((result.x, result.success), tiled=True)
    if jax.process_index() == 0:
        print(f"{success.sum()} of {success.size} solved by {jax.process_count()} processes")
        if options.output:
            np.save(options.output, centres)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
