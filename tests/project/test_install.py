"""The package as pip installs it, used outside the checkout."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import result_of, started
from oracles import blobs

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]


def call(*command, cwd=None):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True, capture_output=True)


@pytest.fixture
def repository(tmp_path):
    """The working tree as git would commit it, so that an over-eager .gitignore shows."""
    source = tmp_path / "source"
    for name in ("torch_hiso", "conf"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    call("git", "init", cwd=source)
    call("git", "add", ".", cwd=source)
    call("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-m", "All", cwd=source)
    return source


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_both_commands_run_from_an_installed_copy(tmp_path, repository, route):
    requirement = f"git+{repository.as_uri()}"
    if route == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, repository)
        (requirement,) = tmp_path.glob("*.whl")
    site, work = tmp_path / "site", tmp_path / "work"
    call(*PIP, "--target", site, requirement)
    shutil.rmtree(repository)

    def python(*arguments):
        with started(arguments, work, PYTHONPATH=str(site)) as process:
            assert process.wait(300) == 0, process.output()
        return process.output()

    where = python(
        "-c", "from torch_hiso.base.settings import command_line as cli; print(cli.CONFIG_DIR)"
    ).strip()
    assert Path(where) == site.resolve() / "torch_hiso" / "conf"
    assert {p.relative_to(where) for p in Path(where).rglob("*.yaml")} == {
        p.relative_to(ROOT / "conf") for p in (ROOT / "conf").rglob("*.yaml")
    }
    rows = [f"{a},{b},{'xy'[label]}" for (a, b), label in zip(*blobs(40, 2), strict=True)]
    (work / "rows.csv").write_text("\n".join(["a,b,kind", *rows]))
    python("-m", "torch_hiso.train", "data=file", "data.path=rows.csv", "hydra.run.dir=run")
    output = python(
        "-m", "torch_hiso.predict", "model=run/model.npz", "data.path=rows.csv", "output=out.csv"
    )
    assert f"{result_of(work / 'run')['train_accuracy']:.4f}" in output
    assert len((work / "out.csv").read_text().splitlines()) == 41
