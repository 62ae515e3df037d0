"""Lets a test run the manual's own recipes."""

import pathlib
import re

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "averaging.md"


def manuals_class(name):
    blocks, names = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S), {}
    exec(next(block for block in blocks if f"class {name}(" in block), names)
    return names[name]
