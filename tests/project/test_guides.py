import re
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from guides import assert_shown, follow, text_of
from oracles import pooled_fit

PRINTED = """\
job steps seconds distance accuracy
  0    25    0.04  1.8e-07   0.9722

rows: 425 to train on
sex=male  3.491  -0.000
status    converged after 30 steps, 0.11 s
objective 63943170.25, gradient norm 4.3e+04
traffic   1,080 rounds, 0.02 MB
"""
HEADINGS = "job steps seconds distance accuracy\n"


@pytest.mark.parametrize(
    "shown",
    [
        HEADINGS + "0 25 9.99 1.8e-07 0.9722\n…\nstatus … 30 steps, 12.50 s",
        HEADINGS + "0 36 0.04 9.1e-09 0.9723",
        HEADINGS + "0 17 0.04 1.0e-04 0.9721",
        "sex=male 3.492 0.000",
        "status converged after 21 steps, …",
        "objective 63943190.5, gradient norm 2.0e+05",
        "traffic 900 rounds, 0.01 MB",
    ],
)
def test_a_page_may_differ_by_what_rounding_changes_and_leave_things_out(shown):
    assert_shown(shown, PRINTED)


@pytest.mark.parametrize(
    "shown",
    [
        "rows: 426 to train on",
        "sex=male 3.493 …",
        "sex=male 3.49 …",
        "sex=male -3.491 …",
        "status max_steps after 30 steps, 0.11 s",
        "status converged after 19 steps, 0.11 s",
        "status converged after 46 steps, 0.11 s",
        "objective 63943270.25, …",
        "… gradient norm 4.3e+02",
        "… gradient norm 4.3e+06",
        "… 80 rounds, …",
        "… 0.04 MB",
        HEADINGS + "1 25 0.04 1.8e-07 0.9722",
        HEADINGS + "0 38 0.04 1.8e-07 0.9722",
        HEADINGS + "0 25 0.04 1.8e-09 0.9722",
        HEADINGS + "0 25 0.04 1.8e-07 0.9724",
        "status …\nsex=male …",
    ],
)
def test_a_page_may_not_differ_by_more_or_have_another_order(shown):
    with pytest.raises(AssertionError, match="The page shows"):
        assert_shown(shown, PRINTED)


def test_own_sites(tmp_path):
    follow("getting-started.md#train-on-your-own-files", tmp_path)
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 143


def test_not_converging(tmp_path):
    assert len(follow("solvers.md#when-a-run-does-not-converge", tmp_path)) == 3


def test_embeddings_with_a_made_up_encoder(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    intents = rng.integers(7, size=400)
    vectors = rng.normal(size=(7, 12))[intents] + 1.5 * rng.normal(size=(400, 12))
    vectors = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)
    table = pd.DataFrame({"text": range(400), "category": [f"intent_{k}" for k in intents]})
    table[:300].to_csv(tmp_path / "banking77-train.csv", index=False)
    table[300:].to_csv(tmp_path / "banking77-test.csv", index=False)
    encoder = SimpleNamespace(encode=lambda texts, normalize_embeddings: vectors[texts])
    library = SimpleNamespace(SentenceTransformer=lambda name: encoder)
    monkeypatch.setitem(sys.modules, "sentence_transformers", library)
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", text_of("getting-started.md"), re.S)[1], {})

    X, y = vectors.astype(float), table.category.to_numpy(str)
    pooled = pooled_fit(X[:300], y[:300], 0.05)
    train, test = pooled.score(X[:300], y[:300]), pooled.score(X[300:], y[300:])
    follow(
        "getting-started.md#train-on-embeddings",
        tmp_path,
        f"status converged …\naccuracy train {train:.4f}, test {test:.4f}",
    )
    found = pd.read_csv("intents.csv")[pooled.classes_]
    np.testing.assert_allclose(found, pooled.predict_proba(X[300:]), atol=1e-4)


def test_embeddings_of_banking77(tmp_path, data_dir):
    for name in ("banking77-train.npz", "banking77-test.npz"):
        if not (data_dir / "text" / name).exists():
            pytest.skip(f"text/{name} has not been made, as the guide says")
        (tmp_path / name).symlink_to(data_dir / "text" / name)
    follow("getting-started.md#train-on-embeddings", tmp_path)
