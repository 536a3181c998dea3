"""The checkpoints of format 3 resume, and the pickles of the same release open."""

import json
import pickle
import shutil

import pytest

import accelplug as ap
from tests.released.format3 import BATCHES, ESTIMATORS, KINDS, PROBLEMS, describe_result
from tests.released.records import assert_resumes, assert_resumes_exactly, header
from tests.released.runs import FIXTURES, LOGISTIC, A
from tests.support import python

EXPECTED = json.loads((FIXTURES / "expected.b6182dd.json").read_text())


def load_pickle(name):
    return pickle.loads((FIXTURES / f"{name}.b6182dd.pickle").read_bytes())


@pytest.mark.parametrize("name", KINDS)
def test_checkpoint_resumes(tmp_path, name):
    path = shutil.copy(FIXTURES / f"{name}.v3.ckpt", tmp_path)
    assert KINDS[name].holds in header(path)
    assert_resumes(KINDS[name], EXPECTED[name], checkpoint=path)


@pytest.mark.parametrize("name", KINDS)
def test_pickled_result_resumes(name):
    paused = load_pickle("results")[name]
    assert describe_result(paused) == EXPECTED[name]["paused"]
    assert_resumes(KINDS[name], EXPECTED[name], resume=paused)


@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if kind.textbook])
def test_textbook_method_resumes_with_the_same_iterates(tmp_path, name):
    assert_resumes_exactly(KINDS[name], EXPECTED[name], FIXTURES / f"{name}.v3.ckpt", tmp_path)


def test_converged_checkpoint_takes_no_further_step(tmp_path):
    path, expected = shutil.copy(FIXTURES / "converged.v3.ckpt", tmp_path), EXPECTED["converged"]
    result = ap.minimize(LOGISTIC, checkpoint=path)
    assert (result.status, result.nit) == ("converged", expected["nit"])
    assert result.x.tolist() == expected["numbers"][2:]


@pytest.mark.parametrize("name", PROBLEMS)
def test_pickled_problem_solves(name):
    result = ap.minimize(load_pickle("problems")[name])
    assert result.success
    assert result.fun == pytest.approx(EXPECTED[f"problem {name}"], rel=1e-8)


@pytest.mark.parametrize(("name", "y"), ESTIMATORS.items(), ids=ESTIMATORS)
def test_pickled_estimator_predicts_and_refits(name, y):
    estimator, expected = load_pickle("estimators")[name], EXPECTED[f"estimator {name}"]
    assert estimator.predict(A[:5]).tolist() == pytest.approx(expected, rel=1e-12)
    assert estimator.fit(A, y).predict(A[:5]).tolist() == pytest.approx(expected, rel=1e-6)


def test_pickled_path_keeps_its_results():
    path = load_pickle("path")
    assert path.weights.tolist() == [3, 1]
    assert [describe_result(result) for result in path] == EXPECTED["results path"]


@pytest.mark.parametrize("name", BATCHES)
def test_pickled_batch_results_keep_every_result(name):
    results, expected = load_pickle("batch-results")[name], EXPECTED[f"results {name}"]
    assert [describe_result(result) for result in results] == expected
    assert results.status.tolist() == [result["status"] for result in expected]
    assert "converged" in repr(results)


def test_pickles_open_in_a_new_process():
    code = f"""
        import pathlib, pickle
        paths = pathlib.Path({str(FIXTURES)!r}).glob("*.b6182dd.pickle")
        print(sum(len(pickle.loads(path.read_bytes())) > 1 for path in paths))
    """
    assert python(code) == "5"
