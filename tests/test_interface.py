"""What released programs and stored pickles rely on. A line of interface.txt may gain a keyword, and lose nothing."""

import ast
import dataclasses
import inspect
import pickle
import platform
import re
import typing
from pathlib import Path

import pytest
from support import ROOT, run_python

import kronfast as kf
import kronfast.dask


def signature(name, function):
    parameters = [x.replace(annotation=x.empty) for x in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def public_interface():
    objects = {name: getattr(kf, name) for name in kf.__all__ if name != "__version__"}
    objects |= {f"dask.{name}": getattr(kronfast.dask, name) for name in kronfast.dask.__all__}
    classes = {"factor_sylvester()": type(kf.factor_sylvester(1, 1)), "factor_lyapunov()": type(kf.factor_lyapunov(1))}
    for name, x in objects.items():
        if not inspect.isclass(x):
            yield signature(name, x)
        elif issubclass(x, Exception):
            yield f"{name}: {x.__base__.__name__}"
        else:
            yield signature(name, x.__init__)
            classes[name] = x
    for owner, x in classes.items():
        for name, method in inspect.getmembers(x, inspect.isfunction):
            if not name.startswith("_") and method.__module__.startswith("kronfast"):
                yield signature(f"{owner}.{name}", method)
    for framework in "jax", "torch":  # from their source, since neither need be installed
        for node in ast.parse(Path(kf.get_include(), "kronfast", framework, "__init__.py").read_text()).body:
            if isinstance(node, ast.FunctionDef):
                for parameter in [*node.args.args, *node.args.kwonlyargs]:
                    parameter.annotation = None
                yield f"{framework}.{node.name}({ast.unparse(node.args)})"
    declarations = Path(kf.get_include(), "kronfast", "cython_api.pxd").read_text()
    yield from re.findall(r"KF_\w+ = -?\d+", declarations)
    yield from (" ".join(text.split()) for text in re.findall(r"^cdef (\w+ \w+\(.*?nogil)", declarations, re.S | re.M))


def test_signatures_are_pinned():
    assert sorted(public_interface()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()
    assert {name for name in vars(kf) if not name.startswith("_")} <= {
        *kf.__all__,
        "dask",
        "jax",
        "torch",
        "cython_api",
    }


@pytest.mark.parametrize(
    "make",
    [
        lambda: kf.Kron(2, 3),
        lambda: kf.Kron(2, 3).pinv(),
        lambda: kf.Kron(2, 3).pinv().H,
        lambda: kf.KronSum(2, 3, mass=(1, 1)).inv(),
        lambda: kf.KhatriRao(2, 3).H,
        lambda: kf.Kron(2, 3) + kf.KronSum(4, 5),
        lambda: kf.Kron(2, 3).funm(lambda x: x + 1),
        lambda: kf.KronSum(2, 3) ** 0.5,
        lambda: kf.KronSum(2, 3).pinv(cond=0.1),
        lambda: kf.Kron(2, 3).damping_path(1),
        lambda: kf.factor_sylvester(2, 3),
        lambda: kf.factor_lyapunov(2, e=3),
        lambda: kf.Term(2),
        lambda: kf.lstsq_kron([2], 3),
        lambda: kf.lyapunov_stability(-1),
        lambda: kf.lqr(1, 1, 1, 1, e=2),
        lambda: kf.solve_coupled([[kf.Term(2)]], [3]),
        lambda: kf.axb_step_sizes([(1, 2, 3)]),
    ],
)
def test_pickles_name_only_public_objects(make):
    stored = pickle.dumps(make())
    assert b"kronfast._" not in stored
    assert repr(pickle.loads(stored)) == repr(make())


def test_the_fields_of_a_record_have_types_that_resolve():
    assert typing.get_type_hints(kf.LstsqResult) == {"x": typing.Any, "residual_norm": float, "rank": int}
    records = [x for x in (getattr(kf, name) for name in kf.__all__) if dataclasses.is_dataclass(x)]
    assert all(typing.get_type_hints(x).keys() >= {field.name for field in dataclasses.fields(x)} for x in records)


def test_import_is_light_and_obeys_the_choice_of_kernels(tmp_path):
    code = (
        "import sys, scipy.linalg; before = set(sys.modules); import kronfast; "
        "print(*{'scipy.sparse.linalg', 'scipy.integrate', 'threadpoolctl', 'jax', 'torch', 'numba'}"
        " & set(sys.modules) - before, '|'); "
        "kronfast.show_config()"
    )
    output = run_python(tmp_path, "-c", code, KRONFAST_BASELINE="1")
    assert output.startswith(f"|\nkronfast {kf.__version__}")
    assert "kernels: baseline" in output
    cpu = Path("/proc/cpuinfo").read_text().split() if Path("/proc/cpuinfo").exists() else []
    if platform.machine() == "x86_64" and "avx2" in cpu and "fma" in cpu:  # an emulator shows its host's flags
        assert "kernels: avx2" in run_python(tmp_path, "-c", code, KRONFAST_BASELINE="0", KRONFAST_KERNELS="avx2")


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_framework_is_named_with_its_extra(name, tmp_path):
    code = f"import sys; sys.modules['{name}'] = None\ntry: import kronfast.{name}\nexcept ImportError as e: print(e)"
    assert f"kronfast[{name}]" in run_python(tmp_path, "-c", code)


def test_the_version_is_one_everywhere():
    assert f'version = "{kf.__version__}"' in (ROOT / "pyproject.toml").read_text()
    assert f"version: '{kf.__version__}'" in (ROOT / "meson.build").read_text()
