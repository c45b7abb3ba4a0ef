// The unit disc. `gmsh -2 disc.geo` makes disc.msh.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Curve("rim", 1) = {1};
Physical Surface("disc", 1) = {1};
Mesh.MeshSizeMax = 0.12;
