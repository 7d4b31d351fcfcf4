import errno
import fcntl

import pytest

from tomrl.errors import InputError
from tomrl.files import claims


@pytest.fixture(params=["locks", "no locks"])
def either_file_system(request, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    if request.param == "no locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)


def test_a_folder_has_one_claim_at_a_time(tmp_path, either_file_system):
    with claims.claim(tmp_path / "out") as folder:
        for _ in range(2):  # A refused claim does not release the first.
            with pytest.raises(InputError, match="another process"), claims.claim(folder):
                pass
        (folder / "results.json").touch()
    with claims.claim(folder):
        pass
    assert [path.name for path in folder.iterdir()] == ["results.json"]


def test_simultaneous_claims_get_folders_of_their_own(tmp_path, either_file_system):
    with claims.claim_next(tmp_path) as first, claims.claim_next(tmp_path) as second:
        assert (first.name, second.name) == ("1", "2")


@pytest.mark.parametrize("claim", [claims.claim, claims.claim_next])
def test_a_command_that_writes_nothing_leaves_nothing(tmp_path, claim):
    with pytest.raises(KeyError), claim(tmp_path / "runs" / "out"):
        raise KeyError
    assert not list(tmp_path.iterdir())
