"""Checks on options that several parts share."""

import numbers
from typing import Any


def check_choice(name: str, value: Any, choices: tuple) -> None:
    if not (value is None or isinstance(value, str | bool)) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but it is {value!r:.60}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"`{name}` must be a whole number from {least} up, but it is {value!r}.")


def check_function(function: Any, name: str, call: str) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function `{call}`, but it is {function!r:.60}.")
