import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from spartan_bayes import Graph

PATH = np.array([[0.0, 1, 0], [1, 0, 2], [0, 2, 0]])


@pytest.fixture(scope="module")
def counties():
    geopandas, libpysal = pytest.importorskip("geopandas"), pytest.importorskip("libpysal")
    return geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_index("NAME")


@pytest.mark.parametrize(
    "build",
    [
        lambda: Graph.from_edges([("c", "b"), ("a", "b")], weights=[2, 1]),
        lambda: Graph.from_edges([("a", "b"), ("b", "a"), ("b", "c")], weights=[1, 1, 2]),
        lambda: Graph.from_edges(
            pd.DataFrame({"w": [1, 2, 0], "i": list("aba"), "j": list("bcc")}), weights="w"
        ),
        lambda: Graph.from_adjacency(PATH, ids=list("abc")),
        lambda: Graph.from_adjacency(sparse.coo_matrix(PATH), ids=np.array(list("abc"))),
        lambda: Graph.from_adjacency(pd.DataFrame(PATH, list("abc"), list("abc"))[list("cab")]),
        lambda: Graph.from_adjacency({"a": ["b"], "b": {"a": 1, "c": 2}, "c": {"b": 2}}),
        lambda: Graph.from_adjacency(2 * np.triu(PATH), ids=list("abc"), symmetrize=True),
    ],
)
def test_every_source_gives_the_same_graph(build):
    graph = build()
    assert list(graph.ids) == ["a", "b", "c"]
    np.testing.assert_array_equal(graph.adjacency.toarray(), PATH)
    np.testing.assert_array_equal(graph.laplacian.toarray(), np.diag([1, 3, 2]) - PATH)


@given(st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7))), st.permutations(range(8)))
def test_nodes_follow_ids_and_a_graph_can_be_rebuilt(edges, ids):
    edges = [(i, j) for i, j in edges if i != j]
    expected = np.zeros((8, 8))
    for i, j in edges:
        expected[ids.index(i), ids.index(j)] = expected[ids.index(j), ids.index(i)] = 1
    graph = Graph.from_edges(edges, ids)
    rebuilt = Graph(graph.ids.to_numpy(), graph.pairs, graph.weights)
    for copy in graph, rebuilt, pickle.loads(pickle.dumps(graph)):
        np.testing.assert_array_equal(copy.adjacency.toarray(), expected)


def test_components_and_islands():
    graph = Graph.from_edges([(0, 1), (1, 2), (3, 4)], ids=range(6))
    assert graph.components.tolist() == [0, 0, 0, 1, 1, 2]
    assert repr(graph) == "Graph(nodes=6, edges=3, components=3, islands=1)"


def test_labels_match_across_text_and_numbers_unless_ambiguous():
    assert Graph.from_edges([("01001", "01003")]).positions([1003, 1001]).tolist() == [1, 0]
    assert Graph.from_edges([(7, 9)]).positions(pd.Categorical(["9", "7"])).tolist() == [1, 0]
    assert Graph.from_edges([(7, 9)]).positions([9.0]).tolist() == [1]
    with pytest.raises(ValueError, match="the graph lacks"):
        Graph.from_edges([("01", "1")]).positions([1])
    with pytest.raises(ValueError, match=r"'Skey' \(row 1\).*Did you mean 'Skye'"):
        Graph.from_edges([("Skye", "Ross")]).positions(["Ross", "Skey"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Graph.from_adjacency(PATH / PATH.sum(axis=1, keepdims=True)),
            r"\(0, 1\) has 1 but \(1, 0\) has 0.33.*symmetrize=True",
        ),
        (lambda: Graph.from_adjacency(np.triu(PATH)), r"\(0, 1\) has 1 but \(1, 0\) has 0"),
        (lambda: Graph.from_adjacency(PATH + np.eye(3)), r"\(0, 0\) joins a node to itself"),
        (lambda: Graph.from_adjacency(-PATH, symmetrize=True), r"\(0, 1\) has weight -1"),
        (lambda: Graph.from_adjacency(PATH * np.nan), "has weight nan"),
        (lambda: Graph.from_adjacency(PATH[:2]), "square"),
        (lambda: Graph.from_adjacency(PATH, ids=[1, 2]), "2 labels but matrix has 3"),
        (lambda: Graph.from_adjacency({"a": ["b"]}), "'b' as a neighbour"),
        (lambda: Graph.from_edges([("a", "a")]), r"\('a', 'a'\) joins"),
        (lambda: Graph.from_edges([("a", None)]), "missing label in row 0"),
        (lambda: Graph.from_edges([(1, 2, 3)]), "two columns"),
        (lambda: Graph.from_edges([(1, 2)], ids=[1, 3]), "names 2, which ids lacks"),
        (lambda: Graph.from_edges([(1, 2)], ids=[1, 2, 2]), "repeats 2"),
        (lambda: Graph.from_edges([(1, 2)], weights=[1, 2]), "one number for each"),
        (lambda: Graph.from_edges([]), "at least one node"),
        (lambda: Graph.from_edges("edges.csv"), "read_table"),
        (lambda: Graph(["a", "b"], [("a", "b")]), "from_edges"),
    ],
)
def test_bad_input_names_the_fault(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_polygons_agree_with_libpysal(counties, contiguity):
    from libpysal.graph import Graph as PeerGraph

    peer = PeerGraph.build_contiguity(counties, rook=contiguity == "rook")
    graph = Graph.from_polygons(counties.reset_index(), "NAME", contiguity=contiguity)
    for other in Graph.from_adjacency(peer), Graph.from_adjacency(peer.to_W()):
        assert other.ids.equals(graph.ids)
        np.testing.assert_array_equal(other.pairs, graph.pairs)
    assert graph.polygons["Ashe"].equals(counties.geometry["Ashe"])
    with pytest.raises(ValueError, match="not symmetric.*Surry"):
        Graph.from_adjacency(peer.transform("r"))


def test_points_are_not_polygons(counties):
    with pytest.raises(ValueError, match="'Ashe'.*not a polygon"):
        Graph.from_polygons(counties.representative_point())
