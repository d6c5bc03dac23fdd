import errno
import os
import stat

import pytest

from pysysid._files import write_atomically

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, pipes and modes")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    return tmp_path / "file"


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file_and_nothing_else(path, monkeypatch, call, fault):
    def fail(*_):
        raise fault

    monkeypatch.setattr(os, call, fail)
    with pytest.raises(type(fault)):
        write_atomically(path, b"new")
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_errors_name_the_users_path(tmp_path):
    for bad in (str(tmp_path / "absent" / "file"), str(tmp_path), str(tmp_path / "new") + os.sep):
        with pytest.raises(OSError) as caught:
            write_atomically(bad, b"new")
        assert caught.value.filename == bad
    assert not list(tmp_path.iterdir())


def test_a_read_only_file_is_refused(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any file
    with pytest.raises(PermissionError):
        write_atomically(path, b"new")
    assert path.read_bytes() == b"old"


@posix
def test_links_and_modes_survive(path):
    path.chmod(0o640)
    link = path.with_name("link")
    link.symlink_to(path.name)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", 0o640)


@posix
def test_a_new_file_has_the_usual_mode_and_may_have_a_long_name(path):
    new = path.with_name("n" * 250)
    write_atomically(new, b"new")
    assert new.stat().st_mode == path.stat().st_mode


@posix
def test_a_pipe_is_written_in_place(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"new")
        assert reader.read() == b"new"
    assert pipe.is_fifo()
