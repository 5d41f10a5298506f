"""A site's run folder keeps the user's files, and takes one run at a time."""

import errno
from unittest.mock import patch

import pytest
from local_studies import small_study
from threaded_sites import member_of

from torch_hiso.errors import InputError
from torch_hiso.run.storage.folders import locked
from torch_hiso.study import taking_part
from torch_hiso.study.run_folder import earlier_run_aside, open_journal


@pytest.fixture
def member(tmp_path):
    member = member_of(small_study(tmp_path), "east")
    member.launch.folder.mkdir(exist_ok=True)
    return member


def test_only_the_sites_own_files_are_set_aside(member):
    folder = member.launch.folder
    open_journal(member).close()
    (folder / "journal.sqlite.copy").write_text("mine")
    with earlier_run_aside(member):
        assert [path.name for path in folder.glob("earlier-1/*")] == ["journal.sqlite"]


@pytest.mark.parametrize("name", ["connections.log", "audit.jsonl", "table1.csv"])
def test_a_site_overwrites_no_file_of_the_users(member, name):
    (member.launch.folder / name).write_text("mine")
    with pytest.raises(InputError, match=f"would overwrite .*{name}"):
        taking_part.take_part(member)


def test_a_site_keeps_out_of_a_folder_in_use(member):
    with locked(member.launch.folder), pytest.raises(InputError, match="still running"):
        taking_part.take_part(member)


def test_a_folder_that_turns_read_only_names_resume(member):
    denial = OSError(errno.EROFS, "Read-only file system", ".masks.secret.partial")
    with (
        patch.object(taking_part, "run_secret", side_effect=denial),
        patch("os.access", return_value=False),
        pytest.raises(InputError, match=r"folder \(Read-only file system\).*resume"),
    ):
        taking_part.take_part(member)
