"""The public signatures are those in `signatures.txt`, which `python -m` on this module rewrites.

A line that changes or goes may break users' programs, and then needs a step under "Upgrading".
"""

import inspect
from pathlib import Path

from tests.docs.test_reference import PUBLIC, RESULTS, public_attributes

SNAPSHOT = Path(__file__).with_name("signatures.txt")


def arguments(thing):
    """A function's signature without its types, and nothing for any other attribute."""
    if not inspect.isfunction(thing):
        return ""
    given = inspect.signature(thing).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """Those that no documented base of the class has in the same form."""
    bases = [base for base in cls.__mro__[1:] if base in RESULTS]
    inherited = {member for base in bases for member in _members(base)}
    return _members(cls) - inherited


def _members(cls):
    return {name + arguments(getattr(cls, name, None)) for name in public_attributes(cls)}


def signatures():
    lines = set()
    for thing in PUBLIC | RESULTS:
        if not inspect.isclass(thing):
            lines.add(thing.__name__ + arguments(thing))
            continue
        made_by_users = thing in PUBLIC and thing.__name__ != "Fit"
        lines.add(thing.__name__ + (arguments(thing.__init__) if made_by_users else ""))
        lines.update(f"{thing.__name__}.{member}" for member in members(thing))
    return sorted(lines)


def test_the_public_signatures_are_those_of_the_snapshot():
    assert signatures() == SNAPSHOT.read_text("utf-8").splitlines()


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(signatures()) + "\n", "utf-8")
