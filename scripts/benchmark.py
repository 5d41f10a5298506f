"""Time torch-hiso beside scikit-learn, and on large jobs. docs/performance.md has the method."""

import argparse
import os
import statistics
from collections.abc import Iterator
from importlib import metadata, util
from pathlib import Path

from benchmarking import kernels, large_array, large_csv, paper_solver, race, scale, sets
from benchmarking.apart import apart

_EXTRAS = {"counts": "glum"}


def _device_name(device: str) -> Iterator[str]:
    import torch

    if device == "cpu":
        yield "the CPU"
    else:
        yield torch.cuda.get_device_name() if torch.cuda.is_available() else ""


def main() -> None:
    commands = list(scale.command_jobs(Path()))
    everything = [*sets.FORMS, "adaptive", "steps", "start", "csv", "array", *commands]
    everything += ["dhiso", "dhiso-mnist"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(everything)}; all by default")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("HISO_DATA", "."),
        help="the folder that holds libsvm/ and graphs/; $HISO_DATA by default",
    )
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every side")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for our side")
    options = parser.parse_args()
    if unknown := sorted(set(options.jobs) - set(everything)):
        parser.error(f"there is no job {unknown[0]!r}. Choose from: {', '.join(everything)}.")
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = str(options.threads)

    device = options.device
    if not (device_name := apart(_device_name, device)):
        parser.error("PyTorch finds no GPU. Install a CUDA build, or leave --device out.")
    versions = [f"{name} {metadata.version(name)}" for name in ("torch", "scikit-learn")]
    print(f"{', '.join(versions)}, {options.threads} threads, {device_name}\n")
    folder = options.data.resolve()
    ratios: dict[str, float] = {}
    for job in options.jobs or everything:
        overrides = scale.command_jobs(folder).get(job, [])
        needs_files = job in (*sets.FILES, "adaptive", "dhiso") or "data=file" in overrides
        if needs_files and not (folder / "libsvm").is_dir():
            lines = iter([f"{job}: skipped. Point --data at the folder that holds libsvm/."])
        elif job in _EXTRAS and not util.find_spec(_EXTRAS[job]):
            lines = iter([f"{job}: skipped. Run scripts/setup benchmark to get {_EXTRAS[job]}."])
        elif job.startswith("banking77") and not (folder / sets.BANKING77).is_file():
            lines = iter([f"{job}: skipped. See docs/getting-started.md for {sets.BANKING77}."])
        elif job in sets.FORMS:
            lines = race.race(job, folder, device, ratios)
        elif job == "adaptive":
            lines = kernels.adaptive(folder, device)
        elif job == "dhiso":
            lines = paper_solver.steps(folder, device)
        elif job == "dhiso-mnist":
            lines = paper_solver.mnist(device)
        elif job == "array":
            lines = large_array.large_array(device)
        elif job == "csv":
            lines = large_csv.large_csv(device)
        elif job in ("steps", "start"):
            lines = scale.steps(device) if job == "steps" else scale.start_up(device)
        else:
            lines = scale.whole_command(job, folder, device)
        for line in lines:
            print(line, flush=True)
    if ratios:
        mean, worst = (
            statistics.geometric_mean(ratios.values()),
            max(ratios, key=ratios.__getitem__),
        )
        print(f"ratios: geometric mean {mean:.2f}, worst {ratios[worst]:.2f} ({worst})")


if __name__ == "__main__":
    main()
