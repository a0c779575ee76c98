import errno

import pytest

from cdjax.runtime.errors import UserError
from cdjax.runtime.files import read_json, replacing, write_json


def test_a_failed_write_keeps_the_old_folder_and_leaves_nothing_behind(tmp_path):
    write_json(tmp_path / "model" / "model.json", {"format_version": 1})
    with pytest.raises(UserError, match="No space left"), replacing(tmp_path / "model") as scratch:
        write_json(scratch / "model.json", {"format_version": 2})
        raise OSError(errno.ENOSPC, "No space left on device")
    assert read_json(tmp_path / "model" / "model.json", 1) == {"format_version": 1}
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_folder_is_replaced_whole(tmp_path):
    for name in ("old.json", "new.json"):
        with replacing(tmp_path / "model") as scratch:
            write_json(scratch / name, {})
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["model", "new.json"]


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    write_json(tmp_path / "file.json", {"format_version": 2})
    with pytest.raises(UserError, match=r"version 2.*Upgrade"):
        read_json(tmp_path / "file.json", 1)
