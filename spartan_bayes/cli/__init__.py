"""The command line. Commands import JAX only once their arguments are checked."""

from spartan_bayes.cli.entry import main as main
