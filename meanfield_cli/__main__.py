"""This module runs the `mfsolve` command as `python -m meanfield_cli`."""

import sys

from meanfield_cli.cli.main import main

sys.exit(main())
