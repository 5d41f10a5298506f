"""The files of `fitted.site_files` as a study, with its real policies but no links."""

from benchmarking.local_study import LocalStudy, ring
from fitted import SITES
from threaded_sites import run_in_threads


def in_study(folder, *keys, own=()):
    """What each site raised, or else None. A site's run is in `folder`, under its name."""
    files = {name: folder / f"{name}.csv" for name in SITES}
    for path in (*folder.glob("*.key"), *folder.glob("*.crt")):
        path.unlink()
    settings = ["data.target=outcome", "report=false", *keys]
    with LocalStudy(folder, files, ring(SITES), settings) as study:
        return list(run_in_threads(study, "policy.ledger=null", *own).values())
