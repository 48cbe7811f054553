import sys

from meanfield_cli.shell.main import main

sys.exit(main())
