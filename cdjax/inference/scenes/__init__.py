"""Maps a whole scene into an array or into files."""
