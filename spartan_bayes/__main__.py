import sys

from spartan_bayes.cli import main

sys.exit(main())
