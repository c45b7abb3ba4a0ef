// A channel with a cylinder near its inlet. `gmsh -2 cylinder.geo` makes cylinder.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {-3, -2.5, 0, 15, 5};
Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("inlet", 1) = Curve In BoundingBox{-3.1, -2.6, -1, -2.9, 2.6, 1};
Physical Curve("outlet", 2) = Curve In BoundingBox{11.9, -2.6, -1, 12.1, 2.6, 1};
Physical Curve("cylinder", 3) = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};
Physical Surface("fluid", 1) = {3};
Mesh.MeshSizeMax = 0.5;
Mesh.MeshSizeFromCurvature = 24;
