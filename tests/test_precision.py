"""Using an object in float32 leaves no trace on its float64 results."""

import subprocess
import sys

SCRIPT = """
import sys, jax, numpy as np, spartan_bayes as sb
sites, graph = np.random.default_rng(0).random((5, 2)), sb.Graph.from_edges([(0, 1)], weights=[0.3])
stretch = sb.Anisotropy([1.1, 0.7], 10.0)
for is_double in [False, True][int(sys.argv[1]):]:
    with jax.enable_x64(is_double):
        kernel = sb.Spartan(1.0, 0.3, 0.1, 40.0, anisotropy=stretch)
        process = sb.GaussianProcess(kernel, sites, noise_sd=0.1)
        values = kernel.variance, process.log_prob(sites[:, 0])
        fields = sb.Leroux(graph, 1.0, 0.3), sb.Besag(graph, 1.0)
        values += tuple(field.log_prob([0.1, -0.1]) for field in fields)
print([float(value) for value in values])
"""


def test_float32_first_changes_nothing():
    commands = [[sys.executable, "-W", "ignore", "-c", SCRIPT, skipped] for skipped in "01"]
    assert subprocess.check_output(commands[0]) == subprocess.check_output(commands[1])
