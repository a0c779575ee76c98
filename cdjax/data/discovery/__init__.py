"""Finds the pairs in a folder, and the splits that they are in. It starts in `folder.discover`.

`walk` lists the files, `roles` reads from their names what each one is, `matching` joins them into pairs,
and `leftovers` reports the rest. `pairing` runs those four steps. `lists` and `marks` then give the splits.
"""
