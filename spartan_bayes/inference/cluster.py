"""Spreading work over a Dask cluster. Each worker builds the model once, from its inputs."""

import functools
import math
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from tqdm.auto import tqdm

from spartan_bayes._checks import require
from spartan_bayes._numerics import in_float64
from spartan_bayes._parallel import one_blas_thread
from spartan_bayes.model.building import build_model
from spartan_bayes.model.inputs import Inputs
from spartan_bayes.model.model import Model

if TYPE_CHECKING:
    from distributed import Client

A = TypeVar("A")
B = TypeVar("B")

_TASKS_A_THREAD = 4
_MODELS_KEPT = 2
_LOCK = threading.Lock()


class Worker:
    """What a worker keeps between tasks."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.built = functools.cache(lambda kind: kind(self.model))

    @functools.cached_property
    def model(self) -> Model:
        return build_model(self.inputs)


_WORKERS: dict[str, Worker] = {}


class Cluster:
    def __init__(self, client: "Client", inputs: Inputs) -> None:
        distributed = require("distributed", "dask", "client=")
        if not isinstance(client, distributed.Client):
            raise ValueError(f"client must be a dask.distributed.Client; got {client!r}.")
        self._client, self._token = client, uuid.uuid4().hex
        # A task, which unlike scattered data the scheduler can run again if its worker dies.
        packed = require("cloudpickle", "dask", "client=").dumps(inputs)
        self._packed = client.submit(bytes, packed, key=f"spartan-bayes-inputs-{self._token}")

    def map(
        self, function: Callable[[Worker, A], B], items: Sequence[A], bar: tqdm | None
    ) -> list[B]:
        """function(worker, item) for each item, in order."""
        size = math.ceil(len(items) / self._width) or 1
        results = []
        for batch in self._batches(function, items, size):
            results += batch
            if bar is not None:
                bar.update(len(batch))
        return results

    def stream(self, function: Callable[[Worker, A], B], items: Sequence[A]) -> Iterator[B]:
        """As `map`, with few results held at once."""
        for start in range(0, len(items), self._width):
            for batch in self._batches(function, items[start : start + self._width], 1):
                yield from batch

    @property
    def _width(self) -> int:
        return _TASKS_A_THREAD * max(sum(self._client.nthreads().values()), 1)

    def _batches(
        self, function: Callable[[Worker, A], B], items: Sequence[A], size: int
    ) -> Iterator[list[B]]:
        # Dask would search a bare list or tuple for tasks.
        tasks = [
            functools.partial(_run, self._token, function, items[start : start + size])
            for start in range(0, len(items), size)
        ]
        futures = [self._client.submit(task, self._packed, pure=False) for task in tasks]
        try:
            for future in futures:
                yield future.result()
        finally:
            self._client.cancel([future for future in futures if not future.done()])


@in_float64
def _run(
    token: str, function: Callable[[Worker, A], B], items: Sequence[A], packed: bytes
) -> list[B]:
    with _LOCK:
        if token not in _WORKERS:
            _WORKERS[token] = Worker(pickle.loads(packed))
            for old in list(_WORKERS)[:-_MODELS_KEPT]:
                del _WORKERS[old]
        worker = _WORKERS[token]
    with one_blas_thread():
        return [function(worker, item) for item in items]
