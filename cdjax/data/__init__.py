"""Turns a folder into batches, in the number type of its files. Workers import this, so it has no JAX."""

from cdjax.data.arrays import Arrays
from cdjax.data.batches.geometry import RandomCrop, Zoom
from cdjax.data.dataset import CellMap, Dataset, open_dataset, rejoined
from cdjax.data.discovery.layout import Layout
from cdjax.data.ground import Ground, free_pairs, in_area, is_partly_labeled, usable_tiles, window_of
from cdjax.data.placing import Places
from cdjax.data.planner import PLANNED, QUICK, PlanSettings
from cdjax.data.roots import open_layout
from cdjax.data.settings import AS_PUBLISHED, OF_EARLIER_RUNS, DataSettings, SourceSettings
