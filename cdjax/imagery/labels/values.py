"""The values of a label's pixels. Methods use them too, so this module imports nothing."""

UNCHANGED, CHANGED, IGNORED = 0, 1, 255
