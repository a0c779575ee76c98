"""Finds the pairs in a folder, and the splits that they are in. It starts in `folder.discover`.

`walk` lists the files, `roles` reads from their names what each one is, `matching` joins them into pairs,
and `pairing` runs those three steps and reports the rest. `lists` and `marks` then give the splits.
"""
