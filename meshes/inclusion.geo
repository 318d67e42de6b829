// A disc of radius 0.5 set into the square [-1, 1]^2.
Point(1) = {-1, -1, 0};
Point(2) = {1, -1, 0};
Point(3) = {1, 1, 0};
Point(4) = {-1, 1, 0};
Point(5) = {0.5, 0, 0};
Point(6) = {0, 0.5, 0};
Point(7) = {-0.5, 0, 0};
Point(8) = {0, -0.5, 0};
Point(9) = {0, 0, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Circle(4 + i) = {4 + i, 9, 5 + i % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Curve("interface", 5) = {5:8};
Physical Surface("matrix", 6) = {1};
Physical Surface("inclusion", 7) = {2};

Mesh.MeshSizeMax = 0.2;
Mesh.ElementOrder = 4;
