import shutil

from cdjax.imagery.origins import images_of, origin_of
from tests.support import REPOSITORY


def test_a_stored_mask_finds_its_images_wherever_their_folder_goes(tmp_path):
    shutil.copy(REPOSITORY / "tests/formats/origins/v1/change.png", mask := tmp_path / "change.png")
    assert origin_of(mask).settings["split"] and not images_of(mask)
    images = {date: tmp_path / "site" / f"{date}.png" for date in ("before", "after")}
    (tmp_path / "site").mkdir()
    for path in images.values():
        path.touch()
    assert images_of(mask) == images
