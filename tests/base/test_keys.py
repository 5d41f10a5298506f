"""The dataclasses, the YAML files, and what the door lets through."""

from dataclasses import MISSING, FrozenInstanceError, fields
from pathlib import Path
from typing import get_args

import pytest
import yaml
from commands import admitted
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit
from torch_hiso.base.settings.job import GraphSettings, PredictSettings, TrainSettings
from torch_hiso.base.settings.keys import keys_of
from torch_hiso.encoding.splits import SPLITS
from torch_hiso.errors import InputError
from torch_hiso.models.curvature.forms import FORMS
from torch_hiso.solvers import SOLVERS


def written(name):
    return yaml.safe_load(Path(CONFIG_DIR, f"{name}.yaml").read_text("utf-8"))


@pytest.mark.parametrize(("name", "kind"), [("train", TrainSettings), ("predict", PredictSettings)])
def test_the_yaml_and_the_dataclasses_have_the_same_keys_and_defaults(name, kind):
    in_yaml = {k: v for k, v in written(name).items() if k not in ("defaults", "hydra", "data")}
    defaults = {k: f.default for k, f in keys_of(kind).items() if f.default is not MISSING}
    # The group `model` may be absent from a user's own config.
    assert {"model": None} | in_yaml == defaults
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        config = compose(name)
    assert set(config) == set(keys_of(kind))
    assert OmegaConf.get_type(config).__name__ == kind.__name__


def test_the_groups_and_the_choices_match_the_code_that_uses_them():
    graphs = [written(f"graph/{path.stem}") for path in Path(CONFIG_DIR, "graph").iterdir()]
    assert set().union(*graphs) == set(keys_of(GraphSettings))
    for name, kind in SOLVERS.items():
        assert set(written(f"solver/{name}")) == {"name", *(f.name for f in fields(kind))}
    keys = keys_of(TrainSettings)
    assert get_args(keys["split"].type) == SPLITS
    assert get_args(keys["curvature"].type) == ("auto", *FORMS)


def test_settings_are_frozen():
    with pytest.raises(FrozenInstanceError):
        admitted()[0].job.model.l2 = 2


@pytest.mark.parametrize(
    ("typed", "where", "value"),
    [
        ("checkpoint_every=null", "saving.checkpoint_every", 0),
        ("checkpoint_every=false", "saving.checkpoint_every", 0),
        ("resume=2024", "saving.resume", "2024"),
        ("tol=0", "stopping.tol", 0),
        ("max_steps=0", "stopping.max_steps", 0),
        ("class_weight={}", "job.model.class_weight", ()),
        ("class_weight={name:3,1:2}", "job.model.class_weight", (("name", 3), (1, 2))),
        ("graph=file graph.path=7", "job.graph.path", "7"),
        ("graph.name=geometric +graph.radius=1", "job.graph.radius", 1),
        ("data=file data.path=a ~data.name", "job.data.name", "file"),
        ("solver=dhiso_adaptive ~solver.rank", "job.solver.arguments", {"bits": 16}),
        ("+strength=3 l2=${strength}", "job.model.l2", 3),
        ("+repeat=2", "job.model.l2", 1),
    ],
)
def test_unusual_values_keep_their_meaning(typed, where, value):
    found = admitted(*typed.split())[0]
    for name in where.split("."):
        found = getattr(found, name)
    assert found == value


def test_a_saved_config_from_before_a_key_was_added_takes_its_default():
    saved = OmegaConf.create(admitted("l2=3")[1].yaml)
    del saved["agent_sleep"], saved["metric"]
    assert admit(TrainSettings, saved)[0] == admitted("l2=3")[0]


@pytest.mark.parametrize(
    "key", [k for k, f in keys_of(TrainSettings).items() if f.default is not None]
)
def test_a_deleted_key_is_refused(key):
    with pytest.raises(InputError, match=f"~{key} removes a key that is needed"):
        admitted(f"~{key}")
