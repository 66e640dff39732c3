"""What is compiled is compiled once, and the cache on disk can do no harm."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numba.core import event

from spartan_bayes import _store
from spartan_bayes._parallel import showing_set_up
from spartan_bayes._store import Store
from spartan_bayes.execution import executables
from spartan_bayes.execution.program import Program, fixed_size

MODELS = {
    "points": {"field": "spartan", "method": "auto"},
    "vecchia": {"solver": "vecchia"},
    "lattice": {"field": "bg-lattice", "coords": ["i", "j"]},
    "counts": {"family": "poisson"},
}


@pytest.fixture
def compilations():
    """Of XLA and of numba."""
    found = []

    def note(name, _seconds, **facts):
        if "backend_compile" in name:
            found.append(facts)

    jax.monitoring.register_event_duration_secs_listener(note)
    with event.install_recorder("numba:run_pass") as recorder:
        yield lambda: len(found) + len(recorder.buffer)
    jax._src.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("name", MODELS)
def test_other_data_of_another_size_compile_nothing(name, quick_fit, square_graph, compilations):
    def fit_and_map(side):
        rng, (i, j) = np.random.default_rng(side), np.divmod(np.arange(side**2), side)
        data = pd.DataFrame({"i": i, "j": j, "z": rng.poisson(side * np.exp(np.sin(i + j)))})
        data[["x", "y"]] = side * (data[["i", "j"]] + rng.random((side**2, 2)))
        options = MODELS[name] | ({"graph": square_graph(side)} if name == "counts" else {})
        quick_fit("z ~ 1", data, draws=10, **options).predict(draws=2)

    fit_and_map(6)
    before = compilations()
    fit_and_map(7)
    assert compilations() == before


@pytest.fixture
def as_in_a_new_process(tmp_path, monkeypatch, capsys):
    """Runs a small program, and says whether it announced a compilation."""
    monkeypatch.setenv(executables.CACHE_VARIABLE, str(tmp_path / "cache"))

    def run():
        monkeypatch.setattr(executables, "_LOADED", {})
        with showing_set_up(True):
            assert Program(fixed_size(lambda x: jnp.exp(x) + 1))(1.0) == pytest.approx(np.e + 1)
        return "Compiling" in capsys.readouterr().err

    return run


def test_the_cache_is_reused_until_the_version_changes(as_in_a_new_process, monkeypatch):
    settings = dict(jax.config.values)
    assert [as_in_a_new_process(), as_in_a_new_process()] == [True, False]
    monkeypatch.setattr(_store, "__version__", "99")
    assert as_in_a_new_process() and dict(jax.config.values) == settings


@pytest.mark.slow
def test_a_call_to_lapack_works_in_a_second_process(tmp_path):
    script = "import jax.numpy as jnp; from spartan_bayes.execution.program import Program"
    script += "; print(Program(jnp.linalg.inv)(4 * jnp.eye(3)).trace())"
    settings = {**os.environ, executables.CACHE_VARIABLE: str(tmp_path)}
    for _ in range(2):
        assert float(subprocess.check_output([sys.executable, "-c", script], env=settings)) == 0.75


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_entry_is_replaced(as_in_a_new_process, tmp_path, damage):
    as_in_a_new_process()
    (entry,) = (tmp_path / "cache").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [as_in_a_new_process(), as_in_a_new_process()] == [True, False]


def test_a_folder_that_cannot_be_written_only_costs_time(as_in_a_new_process, tmp_path):
    (tmp_path / "cache").write_text("a file in its place")
    assert [as_in_a_new_process(), as_in_a_new_process()] == [True, True]


def test_readers_never_see_half_an_entry(tmp_path):
    contents = [bytes([k]) * 300_000 for k in range(4)]

    def write_and_read(content):
        Store(tmp_path).save("key", content)
        return Store(tmp_path).load("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 20)) <= set(contents)
    assert len(list(tmp_path.iterdir())) == 1


def test_the_oldest_entries_go_when_the_folder_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(_store, "_MOST_BYTES", 2500)
    store = Store(tmp_path)
    for age, key in enumerate("abc"):
        store.save(key, bytes(1000))
        os.utime(store._path(key), (age, age))
    assert [store.load(key) is not None for key in "abc"] == [False, True, True]


@pytest.mark.slow
def test_a_new_process_compiles_nothing_after_two_at_once(tmp_path):
    script = """
import sys, jax, numpy as np, spartan_bayes as sb
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
data = dict(zip("xyz", np.random.default_rng(0).random((3, int(sys.argv[1])))))
sb.fit("z ~ 1", data, ["x", "y"], seed=0, draws=20).predict(draws=2)
print(sum("backend_compile" in name for name in events))
"""

    def run(rows):
        command = [sys.executable, "-W", "ignore", "-c", script, rows]
        environment = os.environ | {executables.CACHE_VARIABLE: str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return int(done.stdout), "Compiling" in done.stderr

    with ThreadPoolExecutor(2) as pool:
        assert any(count and is_said for count, is_said in pool.map(run, ["20", "25"]))
    assert run("30") == (0, False)
