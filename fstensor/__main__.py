import sys

from fstensor.cli import main

sys.exit(main())
