"""Admits the VRTs that only lay local rasters side by side. Others can fetch any address or run code."""

from pathlib import Path

from cdjax.imagery.readers.text import parse_xml
from cdjax.runtime import UserError, require

_DEEPEST = 4
_FORBIDDEN = ("pixelfunction", "sourcedataset", "openoptions", "arraysource", "vrtdataset")


def is_vrt(path: Path) -> bool:
    return path.suffix.lower() == ".vrt"


def sources(path: Path, depth: int = 0) -> list[Path]:
    """Returns the files that a VRT reads, through other VRTs too, or refuses it."""
    remedy = "If you trust it, convert it with: gdal_translate -of COG IN.vrt OUT.tif"
    require(depth < _DEEPEST, f"{path} lies within too many VRTs, or within itself. {remedy}")
    root, found = parse_xml(path), []
    for element in root.iter():
        # GDAL minds neither letter case nor whether something is an element or an attribute.
        tag = element.tag.rpartition("}")[2].lower()
        attributes = {name.lower(): value for name, value in element.attrib.items()}
        is_mosaic = (
            (element is root or not tag.startswith(_FORBIDDEN))
            and not any(name.startswith((*_FORBIDDEN, "sourcefilename")) for name in attributes)
            and attributes.get("subclass", "VRTSourcedRasterBand") == "VRTSourcedRasterBand"
            and tag not in ("subclass", "relativetovrt")
            and len(attributes) == len(element.attrib)
        )
        cause = "is more than a mosaic: it has a pixel function, a warp or the like"
        require(is_mosaic, f"{path} {cause}. {remedy}")
        if tag == "sourcefilename":
            name, relative = element.text or "", attributes.get("relativetovrt", "0")
            is_address = name.strip().startswith(("/vsi", "<")) or ":" in name.removeprefix(Path(name).drive)
            if is_address or len(element) or relative not in ("0", "1"):
                raise UserError(f"{path} names {name}, which is no plain local file. {remedy}")
            source = path.parent / name if relative == "1" else Path(name)
            restore = "Restore it, or build the VRT anew."
            require(source.is_file(), f"{path} names {source}, which is missing. {restore}")
            found.append(source)
    found = list(dict.fromkeys(found))
    return found + [inner for each in found if is_vrt(each) for inner in sources(each, depth + 1)]
