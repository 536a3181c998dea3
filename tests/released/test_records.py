"""Every kind of record that a release has stored opens, and its run goes on to the answer."""

import json
import pickle
import shutil
import sys

import numpy as np
import pytest

import accelplug as ap
from accelplug import estimators, moved
from tests.released import records
from tests.released.records import KINDS, flat, header
from tests.released.runs import FIXTURES, LOGISTIC, A
from tests.support import assert_close, python

ANSWERS = json.loads((FIXTURES / "records.v2.json").read_text())


@pytest.mark.parametrize("name", KINDS)
def test_a_run_goes_on_from_its_count_and_history(tmp_path, name):
    path = shutil.copy(FIXTURES / f"{name}.v2.ckpt", tmp_path)
    assert KINDS[name].holds in header(path)
    records.assert_resumes(KINDS[name], ANSWERS[name], checkpoint=path)


@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if kind.textbook])
def test_a_textbook_method_goes_on_exactly(tmp_path, name):
    records.assert_resumes_exactly(
        KINDS[name], ANSWERS[name], FIXTURES / f"{name}.v2.ckpt", tmp_path
    )


@pytest.mark.parametrize("name", KINDS)
def test_a_file_of_today_resumes_bit_for_bit(tmp_path, name):
    settings, pause, _, _ = KINDS[name]
    ap.minimize(**settings, max_iter=pause, checkpoint=tmp_path / "state")
    resumed, whole = ap.minimize(**settings, checkpoint=tmp_path / "state"), ap.minimize(**settings)
    assert resumed.nit == whole.nit
    assert_close(flat(resumed.x), flat(whole.x), 0)


def unpickled(name):
    return pickle.loads((FIXTURES / f"{name}.bfca862.pickle").read_bytes())


@pytest.mark.parametrize("name", records.PROBLEMS)
def test_a_pickled_problem_solves(name):
    result = ap.minimize(unpickled("problems")[name])
    assert result.success
    assert_close(result.x, ap.minimize(records.PROBLEMS[name]).x, 1e-7)


@pytest.mark.parametrize(("name", "y"), records.ESTIMATORS.items(), ids=records.ESTIMATORS)
def test_a_pickled_estimator_predicts(name, y):
    expected = getattr(estimators, name)().fit(A, y).predict(A)
    assert_close(1.0 * unpickled("estimators")[name].predict(A), 1.0 * expected, 1e-6)


@pytest.mark.parametrize("name", records.RESULTS)
def test_a_pickled_result_resumes(name):
    paused, steps = unpickled("results")[name], []
    result = ap.minimize(
        **KINDS[name].settings, resume=paused, callback=lambda at: steps.append(at.nit)
    )
    assert "max_iter" in repr(paused)
    assert (result.status, steps[0]) == ("converged", paused.nit + 1)
    assert result.fun == pytest.approx(ANSWERS[name]["fun"], rel=1e-8, abs=1e-12)


def test_a_pickled_path():
    path = unpickled("path")
    assert path.weights.tolist() == [3, 1]
    np.testing.assert_allclose(path[1].x, ap.minimize(LOGISTIC, prox=ap.prox.L1(1)).x, atol=1e-6)


@pytest.mark.parametrize("name", ["problems", "estimators", "results", "path"])
def test_a_pickle_opens_before_anything_is_imported(name):
    path = FIXTURES / f"{name}.bfca862.pickle"
    assert int(python(f"import pickle; print(len(pickle.load(open({str(path)!r}, 'rb'))))")) > 1


def test_the_old_names_load_nothing_for_another_librarys_pickle():
    code = """
        import pickle, sys, accelplug, scipy.special
        pickle.dumps(scipy.special.expit)
        print("sklearn" in sys.modules, "accelplug.linear" in sys.modules)
    """
    assert python(code) == "False False"


def test_every_old_name_is_found():
    for module, (_, names) in moved._MOVED.items():
        for name in names.split():
            assert callable(getattr(sys.modules[f"accelplug.{module}"], name.split("=")[0]))


@pytest.mark.parametrize("name", ["GroupL1", "L1Ball", "L2Ball", "Nuclear", "Simplex"])
def test_a_prox_is_found_where_its_pickles_look(name):
    assert pickle.loads(f"caccelplug.prox.structured\n{name}\n.".encode()) is getattr(ap.prox, name)
