// An ellipse with half-axes 1.25 and 1, less the disc of radius 0.3 at (0.3, 0.1).
SetFactory("OpenCASCADE");
Ellipse(1) = {0, 0, 0, 1.25, 1};
Circle(2) = {0.3, 0.1, 0, 0.3};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};

Physical Curve("outer", 1) = {1};
Physical Curve("hole", 2) = {2};
Physical Surface("domain", 3) = {1};

Mesh.MeshSizeMax = 0.25;
Mesh.MeshSizeFromCurvature = 14;
Mesh.ElementOrder = 4;
