// A regular pentagon of side 2 with a unit semicircle on each side; the first petal points up.
to_corner = 1 / Sin(Pi / 5);
to_side = 1 / Tan(Pi / 5);
For i In {0:4}
  angle = Pi / 2 + 2 * Pi * i / 5;
  Point(1 + i) = {to_corner * Cos(angle - Pi / 5), to_corner * Sin(angle - Pi / 5), 0};
  Point(6 + i) = {to_side * Cos(angle), to_side * Sin(angle), 0};
  Point(11 + i) = {(to_side + 1) * Cos(angle), (to_side + 1) * Sin(angle), 0};
EndFor
For i In {0:4}
  Circle(1 + 2 * i) = {1 + i, 6 + i, 11 + i};
  Circle(2 + 2 * i) = {11 + i, 6 + i, 1 + (i + 1) % 5};
EndFor
Curve Loop(1) = {1:10};
Plane Surface(1) = {1};

Physical Curve("outer", 1) = {1:10};
Physical Surface("domain", 2) = {1};

Mesh.MeshSizeMax = 0.4;
Mesh.ElementOrder = 4;
