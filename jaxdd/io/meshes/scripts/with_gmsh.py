"""Convert a mesh file to MSH 4.1. Arguments: the source and the target."""

import sys


def convert(source: str, target: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Gmsh would run a file as a script if it had no reader for the suffix.
    if source.endswith(".cgns") and "Cgns" not in gmsh.option.getString("General.BuildOptions").split():
        sys.exit("this build of Gmsh lacks CGNS")
    gmsh.logger.start()
    gmsh.merge(source)
    remarks = [line.partition(":")[2].strip() for line in gmsh.logger.get() if line.startswith("Warning")]
    if source.endswith(".bdf"):  # Gmsh keeps Nastran's property numbers as the tags of its entities.
        for dim, tag in gmsh.model.getEntities():
            gmsh.model.addPhysicalGroup(dim, [tag], name=str(tag))
    for option, value in {"MshFileVersion": 4.1, "Binary": 1, "SaveAll": 1}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(target)
    for view in gmsh.view.getTags():
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        gmsh.view.write(view, target, append=True)
    print("; ".join(list(dict.fromkeys(remarks))[:3]), file=sys.stderr)


if __name__ == "__main__":
    convert(*sys.argv[1:])
