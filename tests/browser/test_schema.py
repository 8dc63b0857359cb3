"""The schema under a real validator, as an editor would use it."""

import json
import os
import pathlib
import subprocess
import tomllib

import jsonschema


def test_the_examples_pass_and_a_misspelling_does_not():
    schema = json.loads(subprocess.check_output([os.environ["RINGWAY"], "schema"]))
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    examples = [path.read_text() for path in pathlib.Path("config").glob("*.toml")]
    assert examples
    for example in examples:
        validator.validate(tomllib.loads(example))
        assert not validator.is_valid(tomllib.loads(example.replace("address =", "adress =")))
