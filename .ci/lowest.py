"""Print, for pip, the lowest version that pyproject.toml allows of each library that handles files."""

from pathlib import Path

import tomllib
from packaging.requirements import Requirement

EXTRAS = ("fits", "hdf5", "mrc", "codecs", "dask", "electron", "czi", "nd2", "lif", "ptu", "sdt")
# The old readers were built against the old NumPy, so that goes back too, with all that is built against it.
KEPT_AS_THEY_ARE = ("torch", "spda-torch")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
declared = project["dependencies"] + [
    line for name in EXTRAS for line in project["optional-dependencies"][name]
]
for requirement in map(Requirement, declared):
    if requirement.name not in KEPT_AS_THEY_ARE and (not requirement.marker or requirement.marker.evaluate()):
        (lowest,) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
        extras = f"[{','.join(sorted(requirement.extras))}]" if requirement.extras else ""
        print(f"{requirement.name}{extras}=={lowest}")
