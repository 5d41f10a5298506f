"""Deal UCI's census table to six sites that differ as real ones do, for the comparison.

python scripts/uneven_sites.py adult-train.csv FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

_COLUMNS = {0: "age", 4: "schooling", 9: "sex", 10: "gain", 12: "hours", 14: "income"}
_SIZES = {"large": 20_000, "tiny": 20, "constant": 500, "multiple": 500, "own": 500, "plain": 500}


def uneven_sites(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each site is named for what is odd about it."""
    table.insert(0, "office", np.resize(["east", "west"], len(table)))
    ends = np.cumsum(list(_SIZES.values()))
    sites = {
        name: table[end - size : end].copy()
        for (name, size), end in zip(_SIZES.items(), ends, strict=True)
    }
    sites["constant"]["hours"] = 60
    sites["multiple"]["schooling"] = sites["multiple"]["age"] / 4
    sites["own"]["office"] = "north"
    return sites


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    table = pd.read_csv(arguments.table, header=None, usecols=list(_COLUMNS), skipinitialspace=True)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name, rows in uneven_sites(table.rename(columns=_COLUMNS)).items():
        rows.to_csv(arguments.folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
