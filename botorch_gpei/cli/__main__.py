"""`python -m botorch_gpei.cli`."""

import sys

from .command import main

sys.exit(main())
