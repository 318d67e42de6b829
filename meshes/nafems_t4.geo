// The plate [0, 0.6] x [0, 1] of the NAFEMS T4 heat benchmark, with a node at (0.6, 0.2).
Point(1) = {0, 0, 0};
Point(2) = {0.6, 0, 0};
Point(3) = {0.6, 0.2, 0};
Point(4) = {0.6, 1, 0};
Point(5) = {0, 1, 0};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("left", 1) = {5};
Physical Curve("right", 2) = {2, 3};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {4};
Physical Surface("plate", 5) = {1};

Mesh.MeshSizeMax = 0.08;
