// Ground between a polluted pond and a clean one. `gmsh -2 ponds.geo` makes ponds.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -0.5, 0, 2, 1};
Disk(2) = {-0.6, 0, 0, 0.15};
Disk(3) = {0.6, 0, 0, 0.15};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
Physical Curve("polluted", 1) = Curve In BoundingBox{-0.8, -0.2, -1, -0.4, 0.2, 1};
Physical Curve("clean", 2) = Curve In BoundingBox{0.4, -0.2, -1, 0.8, 0.2, 1};
Physical Surface("ground", 1) = {4};
Mesh.MeshSizeMax = 0.09;
Mesh.MeshSizeFromCurvature = 16;
