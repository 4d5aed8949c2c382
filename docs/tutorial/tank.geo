// A tank of gravel, 40 cm by 30 cm, with a heating pipe. Lengths are in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.4, 0.3};
Disk(2) = {0.2, 0.08, 0, 0.025};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("gravel") = {3};
Physical Curve("pipe") = Curve In BoundingBox{0.17, 0.05, -1, 0.23, 0.11, 1};
Physical Curve("lid") = Curve In BoundingBox{-1, 0.299, -1, 1, 0.301, 1};
Mesh.MeshSizeMax = 0.03;
Mesh.MeshSizeFromCurvature = 24;
