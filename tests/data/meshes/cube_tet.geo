// `gmsh -3 cube_tet.geo` makes cube_tet.msh, and with `-setnumber hexahedra 1 -o cube_hex.msh`, that.
SetFactory("OpenCASCADE");
DefineConstant[hexahedra = 0];
Box(1) = {0, 0, 0, 1, 1, 1};
Physical Surface("left", 1) = {1};
Physical Surface("right", 2) = {2};
Physical Surface("top", 4) = {4};
Physical Volume("cube", 1) = {1};
MeshSize{:} = hexahedra ? 2 : 0.6;
Mesh.SubdivisionAlgorithm = 2 * hexahedra;
