"""Solves the kanban line with Storm, and prints its measures as JSON.

python3 benches/storm_kanban.py CARDS
"""

import importlib
import json
import sys
from pathlib import Path

PROPERTIES = {"output": 'R{"output"}=? [S]', "first_cell": 'R{"first_cell"}=? [I=50]'}


def main() -> None:
    stormpy = importlib.import_module("stormpy")
    path = Path(__file__).with_name("models") / "kanban.prism"
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    program, _ = stormpy.instantiate_constants(program, {"cards": int(sys.argv[1])})
    properties = stormpy.parse_properties(";".join(PROPERTIES.values()), program)
    model = stormpy.build_model(program, properties)
    values = {}
    for name, formula in zip(PROPERTIES, properties, strict=True):
        result = stormpy.model_checking(model, formula, only_initial_states=True)
        values[name] = result.get_value(model.initial_states[0])
    print(json.dumps(values))


if __name__ == "__main__":
    main()
