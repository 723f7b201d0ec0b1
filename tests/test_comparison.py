import json

import numpy as np
import pytest
from qiskit.primitives import DataBin, PrimitiveResult, PubResult

from qiskit_paulitrunc.comparison import compare, load_result


def result(*values, std=0.1):
    arrays = [np.array(evs, dtype=float) for evs in values]
    bins = [DataBin(evs=evs, stds=np.full(evs.shape, std), shape=evs.shape) for evs in arrays]
    return PrimitiveResult([PubResult(data) for data in bins], metadata={"version": 2})


@pytest.fixture
def saved():
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    return json.dumps(result([[0.5, 0.25]], 1.0), cls=runtime.RuntimeEncoder)


def test_differences_are_in_units_of_the_combined_error():
    table = compare(result([[1, 2]], 3, std=0.3), result([[0.5, 3]], 3, std=0.4))
    assert table.labels == ("pub 0 [0, 0]", "pub 0 [0, 1]", "pub 1")
    np.testing.assert_allclose(table.z_scores, [1, -2, 0])
    assert "3 of 3 within 2 errors" in str(table)


def test_arrays_line_up_with_pubs():
    table = compare([1.0, 2.0], result(1.5, 2, std=0), hardware_stds=[0.25, 1], labels="ab")
    np.testing.assert_allclose(table.z_scores, [-2, 0])
    assert compare(result([1, 2])[0], [1, 2], hardware_stds=0.5).hardware_stds.tolist() == [0.5] * 2


@pytest.mark.filterwarnings("error")
def test_zero_error_and_failed_fits():
    table = compare([0.1 + 0.2, 0.5, np.nan], [0.3, 1.0, 0.0])
    np.testing.assert_equal(table.z_scores, [0, -np.inf, np.nan])
    assert "2 without z" in str(table)


def test_a_long_table_is_cut_in_print_and_whole_as_a_dataframe():
    pytest.importorskip("pandas")
    table = compare(np.ones(100), np.zeros(100), hardware_stds=0.5)
    assert "40 more rows" in str(table) and "[99]" in str(table)
    assert table.to_dataframe()["z_scores"].tolist() == [2] * 100


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_saved_results(saved, tmp_path, encoding):
    path = tmp_path / "result.json"
    path.write_text(saved + "\r\n", encoding=encoding)
    for source in (path, str(path), path.read_bytes(), saved):
        table = compare(source, result([[0.5, 0.25]], 0.9, std=0))
        np.testing.assert_allclose(table.z_scores, [0, 0, 1])
    assert load_result(path).metadata == {"version": 2}


def test_saved_pub_results(saved):
    pubs = json.loads(saved)["__value__"]["pub_results"]
    assert len(load_result(json.dumps(pubs))) == 2
    assert len(load_result(json.dumps(pubs[0]))) == 1


def test_text_that_is_no_result_says_how_to_save_one(saved):
    for text in (saved[:-9], '{"evs": [1]}', saved.replace('"eJ', '"AA')):
        with pytest.raises(ValueError, match="RuntimeEncoder"):
            load_result(text)


@pytest.mark.parametrize(
    ("hardware", "options", "message"),
    [
        (result([1, 2], 3), {}, "2 pubs and the simulation 1"),
        ([[1], [2]], {}, r"shape \(2, 1\) on hardware and \(2,\)"),
        (PubResult(DataBin(meas=np.ones(2))), {}, "sampler"),
        (object(), {}, r"job\.result"),
        ([1j, 2], {}, "real"),
        ([1, [2, 3]], {}, "ragged"),
        ([1, 2], {"hardware_stds": [1, 2, 3]}, "hardware_stds has shape"),
        ([1, 2], {"simulation_stds": -1}, "negative"),
        ([1, 2], {"labels": ["a"]}, "1 labels for 2"),
    ],
)
def test_bad_input_is_named(hardware, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(hardware, result([1, 2]), **options)
