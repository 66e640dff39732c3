"""Neighbours from polygons that were drawn imperfectly, and from the files of other programs."""

import gzip
import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

import spartan_bayes as sb
from spartan_bayes.cli import main

METRES, DEGREES = (1.0, (5e5, 5e6), 32632), (1e-5, (9.0, 45.0), 4326)
CHAIN_AND_ISLAND = {
    "old GAL": "4\n1 1\n2\n2 2\n1 3\n3 1\n2\n4 0\n\n",
    "GAL without the empty line": "4\n4 0\n1 1\n2\n2 2\n1 3\n3 1\n2",
    "new GAL": "0 4 my areas id\n1 1\n2\n2 2\n1 3\n4 0\n\n3 1\n2\n",
    "GWT": "0 4 areas id\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n",
    "GWT with each edge once": "0 4 areas id\n1 2 1.0\n2 3 1.0\n",
    "INLA from 1": "4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n",
    "INLA from 0": "4\n0 1 1\n1 2 0 2\n3 0 \n2 1 1\n",
}


def edges(graph):
    return {frozenset(map(str, graph.ids[pair])) for pair in graph.pairs}


def pysal_edges(weights):
    return {frozenset(map(str, (a, b))) for a, near in weights.neighbors.items() for b in near}


def placed(shapes, frame=METRES):
    scale, origin, crs = frame
    return geopandas.GeoSeries(shapely.transform(shapes, lambda xy: xy * scale + origin), crs=crs)


def advised_tolerance(polygons, **options):
    with pytest.warns(sb.SpartanWarning, match="hairline|overlap") as caught:
        sb.Graph.from_polygons(polygons, **options)
    return float(str(caught[0].message).split("tolerance=")[1].split(",")[0])


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", sb.SpartanWarning)
        yield


@pytest.fixture
def fitted_graph(tmp_path, monkeypatch, capsys):
    """The graph that the command line would fit with, and what it says until then."""
    monkeypatch.chdir(tmp_path)
    graphs = []

    def keep_graph(inputs):
        table, id = inputs.source.table, inputs.spec.id
        inputs.graph.positions(table.index if id is None else table[id])
        graphs.append(inputs.graph)
        raise KeyboardInterrupt

    monkeypatch.setattr("spartan_bayes.fitting.build_model", keep_graph)

    def fit(data, *flags):
        with warnings.catch_warnings():
            warnings.simplefilter("always", sb.SpartanWarning)
            main(["fit", data, "--formula", "z ~ 1", "--quiet", *flags])
        said = capsys.readouterr().err.removesuffix("error: Stopped.\n")
        return graphs.pop() if graphs else None, said

    return fit


@pytest.mark.parametrize("frame", [METRES, DEGREES])
@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize("flaw", ["gaps", "overlaps", "both"])
def test_the_advised_tolerance_restores_a_lattice(frame, contiguity, flaw):
    corners = [(1000 * i, 1000 * j) for i in range(4) for j in range(4)]
    cells = np.array([shapely.box(x, y, x + 1000, y + 1000) for x, y in corners])
    if flaw == "both":
        rng = np.random.default_rng(0)
        cells = [shapely.affinity.translate(cell, *rng.normal(0, 1e-4, 2)) for cell in cells]
    else:
        cells = shapely.buffer(cells, -1e-4 if flaw == "gaps" else 1e-4, join_style="mitre")
    polygons = placed(shapely.transform(cells, lambda xy: xy @ [[0.8, 0.6], [-0.6, 0.8]]), frame)
    is_right = (flaw, contiguity) == ("overlaps", "queen")
    tolerance = None if is_right else advised_tolerance(polygons, contiguity=contiguity)
    graph = sb.Graph.from_polygons(polygons, contiguity=contiguity, tolerance=tolerance)
    assert edges(graph) == pysal_edges(libpysal.weights.lat2W(4, 4, rook=contiguity == "rook"))


def test_a_sliver_does_not_end_a_border():
    bowed = shapely.Polygon([(1000, 0), (2000, 0), (2000, 1000), (1000, 1000), (1000.05, 500)])
    polygons = placed([shapely.box(0, 0, 1000, 1000), bowed])
    tolerance = advised_tolerance(polygons, contiguity="rook")
    assert len(sb.Graph.from_polygons(polygons, contiguity="rook", tolerance=tolerance).pairs) == 1
    assert len(sb.Graph.from_polygons(polygons, contiguity="rook", tolerance=0).pairs) == 0


def test_a_street_is_no_hairline():
    blocks = placed([shapely.box(0, 0, 1000, 1000), shapely.box(1010, 0, 2000, 1000)])
    assert len(sb.Graph.from_polygons(blocks).pairs) == 0
    assert len(sb.Graph.from_polygons(blocks, tolerance=11).pairs) == 1


@pytest.mark.parametrize("name", ["sids2.shp", "columbus.shp", "G_utm.shp", "10740.shp"])
@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_clean_polygons_give_libpysals_graph_in_silence(name, contiguity):
    areas = geopandas.read_file(libpysal.examples.get_path(name))
    peer = libpysal.graph.Graph.build_contiguity(areas, rook=contiguity == "rook", strict=True)
    assert edges(sb.Graph.from_polygons(areas, contiguity=contiguity)) == pysal_edges(peer)


def test_a_tolerance_in_the_wrong_units_is_noticed():
    areas = placed([shapely.box(0, 0, 1000, 1000), shapely.box(5000, 0, 6000, 1000)], DEGREES)
    with pytest.warns(sb.SpartanWarning, match="degrees"):
        sb.Graph.from_polygons(areas, tolerance=1)
    for tolerance in (-1, np.nan, "1", True):
        with pytest.raises(ValueError, match="tolerance must be"):
            sb.Graph.from_polygons(areas, tolerance=tolerance)


@pytest.mark.parametrize("flags", [[], ["--graph", "areas.gpkg"]])
def test_the_command_line_closes_a_gap(fitted_graph, flags):
    boxes = shapely.box([0, 1000.0001, 0], [0, 0, 1000], [1000, 2000, 2000], [1000, 1000, 2000])
    table = {"id": list("abc"), "z": [1.0, 2.0, 4.0]}
    geopandas.GeoDataFrame(table, geometry=placed(boxes)).to_file("areas.gpkg")
    graph, said = fitted_graph("areas.gpkg", "--id", "id", *flags)
    assert len(graph.pairs) == 2 and "('a', 'b')" in said and "give --tolerance 0.0002" in said
    graph, said = fitted_graph("areas.gpkg", "--id", "id", *flags, "--tolerance", "0.0002")
    assert len(graph.pairs) == 3 and not said


@pytest.mark.parametrize(
    "name", ["sids2.gal", "columbus.gal", "10740_rook.gal", "mexico.gal", "juvenile.gwt"]
)
def test_files_are_read_as_libpysal_reads_them(name, tmp_path):
    warnings.filterwarnings("ignore", "The third column|.*DBF|.*not fully connected")
    path = libpysal.examples.get_path(name)
    peer = libpysal.io.open(path).read()
    with open(path) as file:
        (tmp_path / "renamed.txt").write_text(file.read())
    for graph in (sb.read_graph(path), sb.read_graph(tmp_path / "renamed.txt")):
        assert edges(graph) == pysal_edges(peer)
        assert set(map(str, graph.ids)) == set(map(str, peer.id_order))


@pytest.mark.filterwarnings("ignore:.*DBF", "ignore:.*not fully connected")
def test_nearest_neighbours_must_be_symmetrized():
    path = libpysal.examples.get_path("baltim_k4.gwt")
    with pytest.raises(ValueError, match="not the reverse.*symmetrize=True"):
        sb.read_graph(path)
    matrix, ids = libpysal.io.open(path).read().full()
    graph = sb.read_graph(path, ids, symmetrize=True)
    np.testing.assert_array_equal(
        graph.adjacency.toarray(), ((matrix > 0) / 2 + (matrix.T > 0) / 2)
    )


def test_distances_are_not_taken_for_weights(tmp_path):
    path = tmp_path / "near.gwt"
    path.write_text("0 3 areas id\n1 2 14.1\n2 1 14.1\n2 3 2.5\n3 2 2.5\n")
    with pytest.warns(sb.SpartanWarning, match="distances.*'from to weight'"):
        assert sb.read_graph(path).weights.tolist() == [1, 1]
    path.write_text(path.read_text().replace("0 3 areas id", "from to weight"))
    assert sb.read_graph(path).weights.tolist() == [14.1, 2.5]


@pytest.mark.parametrize("text", CHAIN_AND_ISLAND.values(), ids=CHAIN_AND_ISLAND)
def test_the_command_line_reads_each_format_with_its_island(fitted_graph, tmp_path, text):
    (tmp_path / "data.csv").write_text("id,z\n1,0.5\n2,1\n3,3\n4,2\n")
    (tmp_path / "neighbours").write_text(text)
    graph, said = fitted_graph("data.csv", "--graph", "neighbours", "--id", "id")
    assert not said
    assert edges(graph) == {frozenset("12"), frozenset("23")} and len(graph) == 4


@pytest.mark.parametrize("name", ["INLA from 0", "INLA from 1", "old GAL"])
def test_numbered_areas_are_matched_by_position(fitted_graph, tmp_path, name):
    data = pd.DataFrame({"id": list("dcba"), "number": [3, 1, 4, 2], "z": [0.5, 1, 3, 2]})
    data.to_csv("data.csv", index=False)
    (tmp_path / "g.adj").write_text(CHAIN_AND_ISLAND[name])
    assert edges(sb.read_graph("g.adj", data["id"])) == {frozenset("dc"), frozenset("cb")}
    graph, said = fitted_graph("data.csv", "--graph", "g.adj", "--id", "id")
    assert edges(graph) == {frozenset("dc"), frozenset("cb")} and "order of the data" in said
    graph, said = fitted_graph("data.csv", "--graph", "g.adj")
    assert edges(graph) == {frozenset("01"), frozenset("12")} and not said
    graph, said = fitted_graph("data.csv", "--graph", "g.adj", "--id", "number")
    assert edges(graph) == {frozenset("12"), frozenset("23")}
    assert ("whatever the order" in said) == name.startswith("INLA")
    data[:3].to_csv("data.csv", index=False)
    graph, said = fitted_graph("data.csv", "--graph", "g.adj", "--id", "id")
    assert graph is None and "numbers 4 areas by position, but 'id' names 3" in said


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "gzip"])
def test_labels_survive_any_encoding(tmp_path, encoding):
    text = '0 3 areas name\r\n007 1\r\nKöln\r\nKöln 2\r\n007 "Bad Ems"\r\n"Bad Ems" 1\r\nKöln\r\n'
    content = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    (tmp_path / "areas.gal").write_bytes(content)
    assert sb.read_graph(tmp_path / "areas.gal").ids.tolist() == ["007", "Köln", "Bad Ems"]


@pytest.mark.parametrize(
    "text", ["0 1\n1 2\n", "0 1 2\n1 2 2\n", "1 2 1\n2 3 1\n", "2\n0 1\n1 2\n"]
)
def test_a_bare_table_of_edges_is_still_a_table(tmp_path, text):
    warnings.filterwarnings("ignore", ".*no header")
    (tmp_path / "edges.txt").write_text(text)
    assert sb.read_graph(tmp_path / "edges.txt").pairs.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3\n1 1 2\n2 2 1 3\n", "announces 3 areas, but the file lists 2"),
        ("2\n1 1 2 2\n2 1 1\n", "Line 2 .* another length"),
        ("2\n1 1\n2\n2 1\n9\n", "'9' as a neighbour"),
        ("2\n1 1\n2\n1 1\n2\n", "Line 4 .* again"),
        ("2\n1 1\n2\n2 x\n1\n", "Line 4 .* number of neighbours"),
        ("0 2 a id\n1 2 1\n2 3 1\n", "announces 2 areas"),
    ],
)
def test_a_broken_file_is_refused_with_its_fault(tmp_path, text, message):
    (tmp_path / "broken").write_text(text)
    with pytest.raises(ValueError, match=message):
        sb.read_graph(tmp_path / "broken")


def test_a_fit_on_a_gal_file_equals_one_on_its_edges(tmp_path, monkeypatch, capsys):
    warnings.simplefilter("ignore", sb.SpartanWarning)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("id,z\n3,3\n1,0.5\n4,2\n2,1\n")
    (tmp_path / "areas.gal").write_text(CHAIN_AND_ISLAND["new GAL"])
    fixed = {"sd": 1.0, "rho": 0.5, "noise_sd": 1.0, "beta": 0.0}
    flags = [f"--prior={name}={value}" for name, value in fixed.items()]
    flags += ["--graph", "areas.gal", "--id", "id", "--draws", "2", "--out", "fit.nc"]
    assert main(["fit", "data.csv", "--formula", "z ~ 1", *flags]) == 0
    graph = sb.Graph.from_edges([(1, 2), (2, 3)], ids=[1, 2, 3, 4])
    wanted = sb.fit("z ~ 1", "data.csv", graph=graph, id="id", priors=fixed, draws=2)
    np.testing.assert_allclose(sb.load("fit.nc").predict()["mean"], wanted.predict()["mean"])
