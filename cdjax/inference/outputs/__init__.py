"""The files of a map, each written strip by strip."""
