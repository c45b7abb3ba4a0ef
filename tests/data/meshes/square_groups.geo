// Overlapping physical groups, two regions, and a stray point off the plane. `gmsh -2 square_groups.geo`
Point(1) = {0, 0, 0, 0.4}; Point(2) = {0.5, 0, 0, 0.4}; Point(3) = {1, 0, 0, 0.4};
Point(4) = {1, 1, 0, 0.4}; Point(5) = {0.5, 1, 0, 0.4}; Point(6) = {0, 1, 0, 0.4};
Point(7) = {3, 3, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 1};
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Point("probe", 9) = {7};
Physical Curve("left", 1) = {6};
Physical Curve("walls", 2) = {1, 2, 3, 6};
Physical Curve("interface", 3) = {7};
Physical Surface("west", 1) = {1};
Physical Surface("both", 2) = {1, 2};
