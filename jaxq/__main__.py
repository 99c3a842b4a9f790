import sys

from jaxq_cli import main

sys.exit(main())
