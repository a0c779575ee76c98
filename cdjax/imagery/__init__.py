"""Reads files as arrays on a grid, reconciles two dates, and writes maps. It imports no JAX."""

from cdjax.imagery.aoi import AreaOfInterest, misses
from cdjax.imagery.bands import RGB, Bands, ModelInput, Moments, describe_bands, measure, parse_numbers
from cdjax.imagery.cache import remembered
from cdjax.imagery.file_pair import FilePair, files_of, files_read
from cdjax.imagery.labels.classes import BINARY, Classes, canonical
from cdjax.imagery.labels.masks import Encoding, count_values, infer_encoding
from cdjax.imagery.labels.values import CHANGED, IGNORED, UNCHANGED
from cdjax.imagery.metadata import Conversion, Metadata
from cdjax.imagery.options import LabelOptions, ReadOptions
from cdjax.imagery.pairs import DifferentSizes, Header, Image, Label, Mask, Pair, Pixels, Raw, Valid, Window
from cdjax.imagery.pairs import both_valid, is_marked
from cdjax.imagery.readers.grid import CANNOT_TRANSFORM, Grid, Points
from cdjax.imagery.readers.image_file import ArrayImage, ImageFile
from cdjax.imagery.readers.pixel_sizes import in_metres, pixel_areas, pixel_size
from cdjax.imagery.readers.polygons import Layer, kind_of, only_layer, read_features, split_layer, texts
from cdjax.imagery.readers.reprojection import Shapes, made_valid
