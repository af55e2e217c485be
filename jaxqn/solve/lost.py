"""What stands in for an option that a pickle could not hold, such as a lambda."""

from typing import Any, NoReturn

from jaxqn.arrays.trees import node, static


@node
class Lost:
    """Any use of it raises, and says how to go on."""

    option: str = static()

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"This run was stored without its `{self.option}`, which a pickle could not hold. Go "
            f"on from its `x`, with `warm_start=` and the same `{self.option}` as before."
        )

    def __call__(self, *_: Any) -> NoReturn:
        self.refuse()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name == "option":
            raise AttributeError(name)  # Python probes for these
        self.refuse()
