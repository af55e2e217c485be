"""The reasons to doubt that the best of many starts is the best there is."""

from typing import Any

import numpy as np

from jaxqn.arrays.meshes import gathered
from jaxqn.status import Status

_ALONE = "only one start reached this value, so more `starts` may find a lower one"
_BEATEN = "a start that failed reached a far lower value"


def doubts(result: Any) -> dict[str, np.ndarray]:
    """Each that applies, with the problems that it applies to."""
    if result.state.run.tally is None:
        return {}
    count, hits, _, status = map(np.asarray, gathered(result.state.run.tally))
    success = np.asarray(gathered(result.success))
    marks = {_ALONE: (hits == 1) & (count > 1), _BEATEN: status != Status.CONVERGED}
    return {why: marked & success for why, marked in marks.items() if (marked & success).any()}


def warnings(result: Any) -> list[str]:
    """For one problem, as sentences."""

    def sentence(why: str) -> str:
        tally = result.state.run.tally
        ending = f": {float(tally.lowest):.6g}, as {Status(int(tally.status)).name}"
        return f"{why[0].upper()}{why[1:]}{ending * (why == _BEATEN)}."

    return list(map(sentence, doubts(result)))
