"""Prints the tables of docs/performance.md. Give the names of some parts to run only those."""

import sys

from adopted import adopted
from conditions import changes, dashboard, places, sizes, steps
from copies import copies
from rows import rows
from targets import fleet, large, rulers, schemes, small
from trees import distant, million, tree

PARTS = {
    part.__name__: part
    for part in (
        rulers,
        schemes,
        tree,
        distant,
        million,
        rows,
        copies,
        adopted,
        small,
        large,
        fleet,
        sizes,
        places,
        steps,
        changes,
        dashboard,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"error: no part is called {' or '.join(unknown)}; these are: {' '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
