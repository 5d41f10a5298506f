"""Four hospitals on one machine, from keys to reports, by the commands of docs/sites.md.

python scripts/laptop_study.py [FOLDER]
"""

import argparse
import csv
import os
import shlex
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from torch_hiso.encoding.builtin import load_bundled

NAMES = ("north", "east", "south", "west")
STUDY = """\
sites:
  north: {certificate: keys/north.crt, address: "127.0.0.1:7401"}
  east: {certificate: keys/east.crt}
  south: {certificate: keys/south.crt, address: "127.0.0.1:7402"}
  west: {certificate: keys/west.crt}
links: [[north, east], [east, south], [south, west], [west, north]]
settings: ["data.target=malignant", "l2=0", "inference=true"]
"""
_COLUMNS = ("radius", "texture", "smoothness")


def write_files(folder: Path) -> None:
    """Each hospital gets every fourth patient of scikit-learn's breast cancer data."""
    points, is_benign, names = load_bundled("breast_cancer")
    chosen = points[:, [names.index(f"mean {column}") for column in _COLUMNS]].tolist()
    rows = [[*point, 1 - label] for point, label in zip(chosen, is_benign, strict=True)]
    for index, name in enumerate(NAMES):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([[*_COLUMNS, "malignant"], *rows[index :: len(NAMES)]])
    (folder / "study.yaml").write_text(STUDY)


def shown(module: str, *overrides: str) -> list[str]:
    command = ["-m", f"torch_hiso.{module}", *overrides]
    print("$ python", shlex.join(command), flush=True)
    return [sys.executable, *command]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("outputs/laptop-study"))
    folder = parser.parse_args().folder
    for port in (7401, 7402):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            sys.exit(f"error: port {port} is in use. Stop what is using it, and try again.")
    if folder.is_dir() and any(folder.iterdir()):
        sys.exit(f"error: {folder} is not empty. Remove it, or name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    write_files(folder)
    print("$ cd", shlex.quote(str(folder)))
    for name in NAMES:
        subprocess.run(shown("keygen", f"name={name}", "output=keys"), cwd=folder, check=True)

    # The four share this machine's cores.
    environment = {"OMP_NUM_THREADS": "1"} | dict(os.environ)
    with ExitStack() as stack:
        sites = {}
        for name in NAMES:
            own = (f"name={name}", f"key=keys/{name}.key", f"data.path={name}.csv")
            command = shown("site", "study=study.yaml", *own, f"hydra.run.dir=runs/{name}")
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            site = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, env=environment)
            sites[name] = stack.enter_context(site)
            stack.callback(site.terminate)
        failed = next((name for name, site in sites.items() if site.wait()), None)
    name = failed or NAMES[0]
    print(f"\n{name} printed:\n\n{(folder / f'{name}.log').read_text()}")
    if failed:
        sys.exit(f"error: {failed} failed. Each site's output is in {folder}.")
    print(f"Each site has the same model. Open {folder / 'runs' / name / 'report.html'}")


if __name__ == "__main__":
    main()
