import pytest
from guides import assert_shown, follow

PRINTED = """\
job steps seconds accuracy
  0    25    0.04   0.9722

sex=male  3.491
status    converged after 30 steps, 0.11 s
"""


def test_a_page_may_show_other_times_and_leave_things_out():
    shown = "job steps seconds accuracy\n0 25 9.99 0.9722\n…\nstatus … 30 steps, 12.50 s"
    assert_shown(shown, PRINTED)


@pytest.mark.parametrize(
    "shown",
    [
        "sex=male 3.492",
        "sex=male 3.49",
        "status converged after 31 steps, 0.11 s",
        "job steps seconds accuracy\n0 26 0.04 0.9722",
        "status …\nsex=male 3.491",
    ],
)
def test_a_page_may_not_show_other_digits_or_another_order(shown):
    with pytest.raises(AssertionError, match="The page shows"):
        assert_shown(shown, PRINTED)


def test_own_sites(tmp_path):
    follow("own-sites.md", tmp_path)
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 143


def test_not_converging(tmp_path):
    assert len(follow("not-converging.md", tmp_path)) == 3


def test_embeddings(tmp_path, data_dir):
    for name in ("banking77-train.npz", "banking77-test.npz"):
        if not (data_dir / "text" / name).exists():
            pytest.skip(f"text/{name} has not been made, as the guide says")
        (tmp_path / name).symlink_to(data_dir / "text" / name)
    follow("embeddings.md", tmp_path)
