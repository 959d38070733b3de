import sys

from fdal.cli import main

sys.exit(main())
