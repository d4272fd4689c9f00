import sys

from snfrun.cli.main import main

sys.exit(main())
