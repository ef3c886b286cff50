"""The tests that NumPy and SciPy install, run with our functions in place of theirs."""

import importlib
import inspect
import itertools
import warnings

import numpy as np
import pytest

import kronfast as kf

SUITES = {
    "numpy.lib.tests.test_shape_base": ["kron"],
    "scipy.linalg.tests.test_matfuncs": ["khatri_rao"],
    "scipy.linalg.tests.test_solvers": ["solve_sylvester", "solve_continuous_lyapunov", "solve_discrete_lyapunov"],
}
CLASSES = ["TestKron", "TestKhatriRao", "TestSolveLyapunov", "TestSolveSylvester"]


def cases():
    for module_name, names in SUITES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
            module = importlib.import_module(module_name)
        for owner in (getattr(module, name) for name in CLASSES if hasattr(module, name)):
            for name, method in inspect.getmembers(owner, inspect.isfunction):
                if name.startswith("test"):
                    yield pytest.param(module, names, owner, method, id=f"{owner.__name__}.{name}")


def argument_sets(method):
    axes = []
    for mark in getattr(method, "pytestmark", []):
        if mark.name == "parametrize":
            names = mark.args[0].replace(" ", "").split(",") if isinstance(mark.args[0], str) else mark.args[0]
            axes.append([dict(zip(names, row if len(names) > 1 else [row], strict=True)) for row in mark.args[1]])
    return [{name: value for part in parts for name, value in part.items()} for parts in itertools.product(*axes)]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize(("module", "names", "owner", "method"), list(cases()))
def test_installed_case(monkeypatch, module, names, owner, method):
    for name in names:
        monkeypatch.setattr(module, name, getattr(kf, name))
    monkeypatch.setattr(np, "kron", kf.kron if "kron" in names else np.kron)
    for arguments in argument_sets(method):
        method(owner(), **arguments)
