"""Pickles: a versioned record of NumPy arrays and plain values. `docs/storage.md` has the format.

Every pickle calls `jaxqn.storage.restore`, so that name stays for good.
"""

import copyreg
from typing import Any

from jaxqn.storage import format0, records


def restore(record: records.Record) -> Any:
    """The result, fit or state that a record holds."""
    return records.read(record)


for _kind in records.KINDS:
    copyreg.pickle(_kind, lambda stored: (restore, (records.write(stored),)))
format0.install()
