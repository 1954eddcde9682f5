"""The reference updates are what the script beside them computes."""

import json

import pytest
from data.make_updates import FIELDS, STORED, distance, results

CASES = json.loads(STORED.read_bytes())


@pytest.mark.parametrize("name", CASES)
def test_the_script_gives_the_stored_results(name):
    case = CASES[name]
    made = results(FIELDS[name], case)
    assert made.keys() == case.keys() - {"tunable", "fixed", "x0"}
    assert [key for key in made if not distance(case[key], made[key]) < 1e-8] == []
