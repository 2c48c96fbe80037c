"""Record the present release in tests/release/vVERSION: `python -m tests.release.record`.

Run it once, at the release. Every later version is then tested against that folder, so it is never written again.
"""

import inspect
import json
import re
import shutil
import sys
import textwrap
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory

import leakkit
from leakkit._checks import method_function
from tests.release import interface, outputs, stored
from tests.release.records import HERE

_ROOT, _WIDTH = HERE.parents[1], 120
# What the docs name by parts, where a search for "leakkit." does not find it.
_NAMED_IN_PARTS = {
    "leakkit": "epanet network hydraulics scada search uncertainty localisation detection calibration placement "
    "monitoring evaluation report cli",
    "leakkit.hydraulics": "engine response.respond",
    "leakkit.uncertainty": "boundaries gauges conditions prediction scales sources customers fast slow fit",
    "leakkit.localisation": "METHODS",
    "leakkit.placement": "METHODS",
    "leakkit.report": "views views.VIEWS views.Page",
}
# For each function: its methods, their package, and what takes their options. The tests go through the function.
_METHODS = {
    "locate": ("leakkit.localisation:METHODS", "leakkit.localisation", "rank"),
    "detect": ("leakkit.detection.detecting:METHODS", "leakkit.detection", "find"),
    "place": ("leakkit.placement:METHODS", "leakkit.placement", "choose"),
    "score_layout": ("leakkit.placement:METHODS", "leakkit.placement", "Objective"),
}


def documented_paths():
    text = "\n".join(path.read_text(encoding="utf-8") for path in [_ROOT / "README.md", *_ROOT.glob("docs/**/*.md")])
    paths = {*re.findall(r"\bleakkit(?:\.\w+)+", text)}
    paths |= {f"leakkit.{path}" for path in re.findall(r"`(evaluation\.\w+)", text)}
    for module, names in re.findall(r"from (leakkit[\w.]*) import (.+)", text):
        paths |= {f"{module}.{name.strip()}" for name in names.split(",")}
    paths |= {f"{package}.{name}" for package, names in _NAMED_IN_PARTS.items() for name in names.split()}
    return {path: "module" if inspect.ismodule(resolve_name(path)) else "name" for path in sorted(paths)}


def method_options():
    def defaults(function):
        return {one.name: one.default for one in list(inspect.signature(function).parameters.values())[1:]}

    return {
        f"{function} {method}": defaults(method_function(package, [method], method, name, ()))
        for function, (methods, package, name) in _METHODS.items()
        for method in resolve_name(methods)
    }


def describe_interface():
    exported = interface.exported()
    objects = {path: resolve_name(path) for path in exported}
    return {
        "packages": {name: sorted(import_module(name).__all__) for name in interface.PACKAGES},
        "same objects": {path: others for path, others in exported.items() if others},
        "functions": {path: interface.signature(one) for path, one in objects.items() if inspect.isfunction(one)},
        "classes": {path: interface.describe_class(one) for path, one in objects.items() if inspect.isclass(one)},
        "constants": {path: one for path, one in objects.items() if isinstance(one, tuple)},
        "method options": method_options(),
        "documented paths": documented_paths(),
        "commands": interface.commands(),
    }


def describe_outputs(release):
    with TemporaryDirectory() as scratch:
        folder = outputs.prepare(release, Path(scratch))
        return {
            "commands": {case: outputs.describe_command(folder, case) for case in outputs.COMMANDS},
            "results": {name: outputs.describe_result(make(folder)) for name, make in outputs.RESULTS.items()},
        }


def compact(value, indent=0):
    """JSON in which a short value takes one line, and a long one that is flat fills its lines."""
    line = json.dumps(value, allow_nan=False)
    if not isinstance(value, dict | list | tuple) or len(line) + indent < _WIDTH - 30:
        return line
    if isinstance(value, dict):
        parts = [f"{json.dumps(key)}: {compact(item, indent + 1)}" for key, item in value.items()]
    else:
        parts = [compact(item, indent + 1) for item in value]
    lines = []
    for part in parts:
        if lines and "\n" not in lines[-1] + part and indent > 1 and len(lines[-1] + part) + indent < _WIDTH - 4:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    return "\n".join([line[0], textwrap.indent(",\n".join(lines), " "), line[-1]])


def main():
    release = HERE / f"v{leakkit.__version__}"
    if release.exists():
        sys.exit(f"{release.name} is recorded already, and users have its files. Raise the version first.")
    with TemporaryDirectory() as scratch:  # so that a failure leaves no half of a record
        draft = Path(scratch, release.name)
        (draft / "stored").mkdir(parents=True)
        shutil.copy(HERE / "town.inp", draft / "stored")
        records = {"stored": stored.write(draft / "stored"), "outputs": describe_outputs(draft)}
        for name, content in (records | {"interface": describe_interface()}).items():
            (draft / f"{name}.json").write_text(compact(content) + "\n", encoding="utf-8", newline="\n")
        shutil.copytree(draft, release)


if __name__ == "__main__":
    main()
