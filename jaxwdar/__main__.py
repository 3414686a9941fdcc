"""`python -m jaxwdar`."""

import sys

from jaxwdar.cli import main

sys.exit(main())
