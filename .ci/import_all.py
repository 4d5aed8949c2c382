"""Import jaxdd, and every library that it declares, without any of the extras."""

import importlib
import importlib.metadata
import re

for name in ("jaxdd", "jaxdd.inverse", "jaxdd.io.plots"):
    importlib.import_module(name)

# Some are otherwise imported only when they are first needed.
required = {
    re.split(r"[^\w-]", line)[0] for line in importlib.metadata.requires("jaxdd") if "extra" not in line
}
for name, distributions in importlib.metadata.packages_distributions().items():
    owners = {distribution.lower().replace("_", "-") for distribution in distributions}
    if owners & required and name.isidentifier() and not name.startswith("_"):
        importlib.import_module(name)
        print(name, importlib.metadata.version(distributions[0]))
