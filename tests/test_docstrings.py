"""Every public function documents its arguments, what it returns and raises, and an example that runs."""

import doctest
import inspect
import re

import pytest

import leakkit
import leakkit.network

FUNCTIONS = {
    name: getattr(package, name)
    for package in (leakkit, leakkit.evaluation, leakkit.network)
    for name in package.__all__
    if inspect.isfunction(getattr(package, name))
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def sections(function):
    return dict(re.findall(r"^(\w+):(.*?)(?=^\w+:|\Z)", inspect.getdoc(function), re.MULTILINE | re.DOTALL))


@pytest.fixture(scope="module")
def scada(net3):
    return leakkit.simulate(net3, leaks=leakkit.Leak(pipe="123", flow=0.04, start=86400), step=3600).scada


@each_function
def test_the_docstring_is_complete(function):
    found, signature = sections(function), inspect.signature(function)
    described = re.findall(r"^    \**(\w[\w, *]*):", found.get("Args", ""), re.MULTILINE)
    assert {name.strip(" *") for names in described for name in names.split(",")} == set(signature.parameters)
    wanted = {"Raises", "Example"} | ({"Returns"} if signature.return_annotation is not None else set())
    assert wanted <= {name for name, text in found.items() if text.strip()}


@pytest.mark.filterwarnings("ignore::leakkit.LeakkitWarning")
@each_function
def test_the_example_runs(function, net3, scada, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"leakkit": leakkit, "net": net3, "scada": scada}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, function.__name__, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
