"""The public interface as plain data: names, arguments, defaults and fields.

`python -m tests.compatibility.interface > tests/compatibility/releases/COMMIT.json` records that of
a release.
"""

import dataclasses
import inspect
import json

import pyscpb


def interface():
    members = {name: getattr(pyscpb, name) for name in pyscpb.__all__}
    for name, member in list(members.items()):
        if inspect.isclass(member) and not issubclass(member, Exception):
            public = [key for key in dir(member) if key[0] != "_" or key == "__call__"]
            members |= {f"{name}.{key}": getattr(member, key) for key in public}
            if dataclasses.is_dataclass(member):
                members |= {f"{name}.{field.name}": None for field in dataclasses.fields(member)}
    return {"names": {name: _arguments(member) for name, member in members.items()}}


def _arguments(member):
    """Each argument as its name, whether it can be passed by position, and its default."""
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return []
    return [
        [
            each.name,
            each.kind is not each.KEYWORD_ONLY,
            None if each.default is each.empty else repr(each.default),
        ]
        for each in inspect.signature(member).parameters.values()
    ]


if __name__ == "__main__":
    sections = []
    for section, entries in interface().items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        sections.append(f' "{section}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(sections) + "\n}")
