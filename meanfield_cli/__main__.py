import sys

from meanfield_cli.cli.main import main

sys.exit(main())
