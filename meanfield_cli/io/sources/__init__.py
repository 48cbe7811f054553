"""This package imports a user's model, and keeps a copy of its source and data with each run.

A stored run must open with the model that it was solved with, even after the user has edited or
moved the files. So the modules that a model imports and the data files that it opens are recorded,
and are copied into the run's folder `model/`. A file that is very large or may hold secrets is not
copied, and only its stamp is kept.

    origin.py      where a problem's class is imported from; start reading here
    project.py     the import of a user's modules into a private package
    local.py       the search for the user's own modules, and the collection of a model's files
    reads.py       the record of the data files that a model opens
    stamps.py      short texts that show whether a data file has changed
    stored.py      the run's copy of the files, and the choice between it and the originals
    transcript.py  a module that is generated for a class from a script or a notebook
"""
