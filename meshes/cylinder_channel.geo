// Schaefer and Turek's channel [0, 2.2] x [0, 0.41], less the disc of radius 0.05 at (0.2, 0.2).
at_cylinder = 0.02;
Point(1) = {0, 0, 0, 0.06};
Point(2) = {2.2, 0, 0, 0.12};
Point(3) = {2.2, 0.41, 0, 0.12};
Point(4) = {0, 0.41, 0, 0.06};
Point(5) = {0.25, 0.2, 0, at_cylinder};
Point(6) = {0.2, 0.25, 0, at_cylinder};
Point(7) = {0.15, 0.2, 0, at_cylinder};
Point(8) = {0.2, 0.15, 0, at_cylinder};
Point(9) = {0.2, 0.2, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Circle(4 + i) = {4 + i, 9, 5 + i % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("inlet", 1) = {4};
Physical Curve("outlet", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("cylinder", 4) = {5:8};
Physical Surface("fluid", 5) = {1};

Mesh.ElementOrder = 4;
