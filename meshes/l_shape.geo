// The square [-1, 1]^2 less its lower right quarter, with a re-entrant corner at the origin.
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {-1, 1, 0};
Point(5) = {-1, -1, 0};
Point(6) = {0, -1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Curve("outer", 1) = {1:6};
Physical Surface("domain", 2) = {1};

Mesh.MeshSizeMax = 0.2;
