"""Every public function and class has a complete numpydoc docstring, whose example runs."""

import dataclasses
import doctest
import inspect

import pytest
from docstring_parser import DocstringStyle, parse

import napari_tv as tv
from napari_tv.models import MODELS

PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {"": tv, "psf.": tv.psf, "metrics.": tv.metrics}.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value)]


def docstring(name):
    """An inherited docstring does not count."""
    return parse(PUBLIC[name].__doc__ or "", DocstringStyle.NUMPYDOC)


def documented(name):
    """The names under Parameters and Attributes. An entry may name several, and must have text."""
    entries = docstring(name).params
    assert [entry.arg_name for entry in entries if not entry.description] == []
    return [part.strip(" *\\") for entry in entries for part in entry.arg_name.split(",")]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_and_what_it_returns(name):
    signature = inspect.signature(PUBLIC[name])
    assert docstring(name).short_description
    assert sorted(documented(name)) == sorted(signature.parameters)
    assert bool(docstring(name).many_returns) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_documents_its_fields(name):
    kind, names = PUBLIC[name], documented(name)
    assert docstring(name).short_description
    assert names
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
        properties = [n for n in names if isinstance(getattr(kind, n, None), property)]
        assert sorted(names) == sorted(fields if name in MODELS else fields + properties)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_names_its_paper(name):
    assert any(section.args == ["references"] for section in docstring(name).meta)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs_and_prints_what_it_says(name, tmp_path, monkeypatch):
    """Each example starts with no names, so that a reader can paste it."""
    monkeypatch.chdir(tmp_path)
    text = PUBLIC[name].__doc__ or ""
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example)
    assert docstring(name).examples
    assert outcome.attempted and not outcome.failed
