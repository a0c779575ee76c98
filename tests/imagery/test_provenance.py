import numpy as np

from cdjax.imagery.readers.provenance import tags_of
from tests import support


def test_tags_are_read_only_from_formats_that_can_name_no_address(tmp_path):
    path = support.save_raster(tmp_path / "mask.tif", np.zeros((4, 4), np.uint8))
    assert tags_of(path) == {"AREA_OR_POINT": "Area"}
    path.write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="4"><Metadata><MDI key="read">yes</MDI></Metadata>'
        '<VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
    )
    assert tags_of(path) == tags_of(tmp_path / "absent.tif") == {}
