// Koch's snowflake of level 2 (48 edges) on an equilateral triangle of side 3.
x[] = {-1.5, 0, 1.5};
y[] = {Sqrt(3) / 2, -Sqrt(3), Sqrt(3) / 2};
For level In {1:2}
  n = #x[];
  new_x[] = {};
  new_y[] = {};
  For i In {0:n - 1}
    dx = (x[(i + 1) % n] - x[i]) / 3;
    dy = (y[(i + 1) % n] - y[i]) / 3;
    new_x[] += {x[i], x[i] + dx, x[i] + 1.5 * dx + Sqrt(3) / 2 * dy, x[i] + 2 * dx};
    new_y[] += {y[i], y[i] + dy, y[i] + 1.5 * dy - Sqrt(3) / 2 * dx, y[i] + 2 * dy};
  EndFor
  x[] = new_x[];
  y[] = new_y[];
EndFor

n = #x[];
For i In {1:n}
  Point(i) = {x[i - 1], y[i - 1], 0};
EndFor
For i In {1:n}
  Line(i) = {i, i % n + 1};
EndFor
Curve Loop(1) = {1:n};
Plane Surface(1) = {1};

Physical Curve("outer", 1) = {1:n};
Physical Surface("domain", 2) = {1};

Mesh.MeshSizeMax = 0.25;
