// A block of soil around a buried pipe. `gmsh -2 soil.geo` makes soil.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.62, 0, 0.12};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("pipe", 1) = Curve In BoundingBox{0.8, 0.4, -1, 1.2, 0.8, 1};
Physical Curve("bottom", 2) = Curve In BoundingBox{-0.1, -0.1, -1, 2.1, 0.1, 1};
Physical Surface("soil", 1) = {3};
Mesh.MeshSizeMax = 0.09;
Mesh.MeshSizeFromCurvature = 20;
