"""Draw the README's chart from the table of batch timings in `docs/benchmarks.md`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
BARS = {
    "minimize_batch": "#1f5fa8",
    "jaxqn under vmap": "#6fa8dc",
    "best peer under lax.map": "#8c8c8c",
    "best peer under vmap": "#c8c8c8",
}


def main() -> None:
    rows = re.findall(
        r"^\| `(\w+)` \| 0\.12 \| (.*) \|$", (DOCS / "benchmarks.md").read_text(), re.M
    )
    times = np.array(
        [
            [float(cell.split()[0].replace(",", "")) for cell in row.split("|")[:4]]
            for _, row in rows
        ]
    )
    figure, ax = plt.subplots(figsize=(7.5, 3.3), layout="constrained")
    for k, (label, colour) in enumerate(BARS.items()):
        bars = ax.bar(
            np.arange(len(rows)) + 0.21 * (k - 1.5), times[:, k], 0.2, label=label, color=colour
        )
        ax.bar_label(bars, fmt="{:,.0f}", fontsize=8)
    ax.set_xticks(range(len(rows)), [name for name, _ in rows])
    ax.set(yscale="log", ylabel="ms for the batch (less is better)", ylim=(10, 2.5 * times.max()))
    figure.legend(loc="outside upper center", ncols=4, fontsize=9, frameon=False)
    figure.savefig(DOCS / "batches.png", dpi=110)


if __name__ == "__main__":
    main()
