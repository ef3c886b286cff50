"""Every example in the manual, in the docstrings and under examples/ runs."""

import doctest
import re
from importlib import import_module

import numpy as np
import pytest
from support import ROOT, data_path, run_python

import kronfast
import kronfast.dask

DOCUMENTED = [
    getattr(module, name) for module in (kronfast, kronfast.dask) for name in module.__all__ if name != "__version__"
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def skip_without_imports_of(text):
    for name in re.findall(r"^(?:>>> )?(?:from|import) (jax|torch|numba|pymor)\b", text, re.M):
        pytest.importorskip(name, reason=f"it needs {name}")


def run_examples(text, name, names):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    results = runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, None))
    assert not results.failed
    return results.attempted


@pytest.mark.parametrize("documented", DOCUMENTED, ids=lambda x: x.__name__)
def test_docstring(documented):
    assert run_examples(documented.__doc__, documented.__name__, {"np": np, "kronfast": kronfast})


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_docstrings_of_a_framework(name):
    names = {"np": np, "kronfast": kronfast, name: pytest.importorskip(name, reason=f"it needs {name}")}
    module = import_module(f"kronfast.{name}")
    assert all(run_examples(getattr(module, x).__doc__, x, dict(names)) for x in module.__all__)


def parts_of(page):
    """A page as a whole, or by sections where those need different extras."""
    texts = page.read_text().split("\n## ") if page.stem == "frameworks" else [page.read_text()]
    return [pytest.param(text, id=page.name) for text in texts]


@pytest.mark.parametrize("text", [part for page in PAGES for part in parts_of(page)])
def test_page(text):
    assert "```python" not in text, "write examples as pycon, so that they run"
    skip_without_imports_of(text)
    assert run_examples(text.replace("\n```\n", "\n\n"), "the page", {}) >= text.count("```pycon")


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    skip_without_imports_of(script.read_text())
    arguments = [data_path("rail", "rail_1357.mat")] if script.stem == "lqg_truncation" else []
    assert run_python(tmp_path, script, *arguments, MPLBACKEND="Agg") or list(tmp_path.glob("*.png"))
