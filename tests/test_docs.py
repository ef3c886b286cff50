"""Every example in the manual, in the docstrings and under examples/ runs."""

import doctest

import numpy as np
import pytest
from support import ROOT, data_path, run_python

import kronfast
import kronfast.dask

DOCUMENTED = [
    getattr(module, name) for module in (kronfast, kronfast.dask) for name in module.__all__ if name != "__version__"
]


def run_examples(text, name, names):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    results = runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, None))
    assert not results.failed
    return results.attempted


@pytest.mark.parametrize("documented", DOCUMENTED, ids=lambda x: x.__name__)
def test_docstring(documented):
    assert run_examples(documented.__doc__, documented.__name__, {"np": np, "kronfast": kronfast})


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name)
def test_page(page):
    text = page.read_text()
    assert "```python" not in text, "write examples as pycon, so that they run"
    if ">>> from pymor" in text:
        pytest.importorskip("pymor")
    assert run_examples(text.replace("\n```\n", "\n\n"), page.name, {}) >= text.count("```pycon")


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    arguments = [data_path("rail", "rail_1357.mat")] if script.stem == "lqg_truncation" else []
    assert run_python(tmp_path, script, *arguments, MPLBACKEND="Agg") or list(tmp_path.glob("*.png"))
