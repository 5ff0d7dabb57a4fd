"""What is public is promised for good. ``python -m tests.test_public_names`` records additions."""

import inspect
import re
from pathlib import Path

import click

import solarrestore
from solarrestore._cli import main

RECORD = Path(__file__).parent / "data" / "public_names.txt"


def public_objects(module=solarrestore):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif callable(value):
            yield f"{module.__name__}.{name}", value


def parameters(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        if not parameter.name.startswith("_"):
            yield f"{name}({parameter.replace(annotation=parameter.empty)}) {where}"


def promises():
    for name, value in public_objects():
        is_ours_to_make = inspect.isclass(value) and name.endswith(("Warning", "Result"))
        yield from [name] if is_ours_to_make else parameters(name, value)
        if inspect.isclass(value):
            for member, method in inspect.getmembers(value, inspect.isroutine):
                is_ours = str(getattr(method, "__module__", "")).startswith("solar")
                if member[0] != "_" and is_ours and callable(method):
                    yield from parameters(f"{name}.{member}", method)
            listed = re.search(r"Attributes\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(value), re.DOTALL)
            for attribute in re.findall(r"^(\w+) :", listed[1] if listed else "", re.MULTILINE):
                yield f"{name}.{attribute}"
    for name, command in main.commands.items():
        for option in command.params:
            flags = option.opts if isinstance(option, click.Option) else []
            yield from (f"solarrestore {name} {flag}" for flag in flags)
            yield from (
                f"solarrestore {name} {option.opts[-1]} {choice}"
                for choice in getattr(option.type, "choices", ())
            )
        yield f"solarrestore {name}"
    yield from (f"scorer {name}" for name in solarrestore.metrics.get_scorer_names())


def test_the_public_names_and_signatures_are_those_on_record():
    recorded, present = set(RECORD.read_text().splitlines()), set(promises())
    assert not recorded - present, "These promises are broken."
    assert not present - recorded, "Record these, if they are meant to be public for good."


def test_every_public_name_has_an_example():
    assert not [name for name, value in public_objects() if ">>> " not in value.__doc__]


def test_every_estimator_is_held_to_the_contract():
    from .subjects import SUBJECTS

    estimators = {value for _, value in public_objects() if hasattr(value, "transform")}
    # Only part of the contract applies to these, which test_contract.py checks at its end.
    apart = {solarrestore.PointingCorrector, solarrestore.Demodulator}
    assert estimators - apart == {type(subject.estimator) for subject in SUBJECTS}


if __name__ == "__main__":
    kept = set(RECORD.read_text().splitlines()) if RECORD.exists() else set()
    RECORD.write_text("".join(f"{line}\n" for line in sorted(kept | set(promises()))))
