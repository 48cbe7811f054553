"""This package reads and writes files, and displays the progress and results of a solve.

A run is one solve, stored in a folder of its own with everything that is needed to open or repeat
it. Start reading at `run_folder.py`.

    run_folder.py   the files of a run, and the lock on its folder
    own_code.py     the import of a user's network, pooling or loss
    blueprint.py    the translation between a config and a problem with its settings
    results.py      the content of result.json
    checkpoints.py  the storage of tensors, and of the finished steps of a solve
    saving.py       the writing of a solution from Python as a run
    loading.py      the reading of a finished run
    migrations.py   the translation of runs that were stored in earlier formats
    files.py        atomic writes, and reads that detect damage
    outputs.py      figures, tables and logs, which must not replace a user's file
    clouds/         the reader of users' tables of particles
    display/        progress bars, summaries, tables and plots
    sources/        the import of a user's model, and the run's copy of its source and data
"""
