// A quarter of a square plate with a central hole: [0, 20]^2 less the disc of radius 5.
at_hole = 0.8;
Point(1) = {0, 0, 0};
Point(2) = {5, 0, 0, at_hole};
Point(3) = {20, 0, 0, 3};
Point(4) = {20, 20, 0, 3};
Point(5) = {0, 20, 0, 3};
Point(6) = {0, 5, 0, at_hole};
Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Curve("hole", 5) = {5};
Physical Surface("plate", 6) = {1};

Mesh.ElementOrder = 4;
