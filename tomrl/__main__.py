import sys

from tomrl.cli.main import main

sys.exit(main())
