// The square [-1, 1]^2, slit from its mouth at (-1, 0) to its tip at the origin.
Point(1) = {0, 0, 0};
Point(2) = {-1, 0, 0};
Point(3) = {-1, -1, 0};
Point(4) = {1, -1, 0};
Point(5) = {1, 1, 0};
Point(6) = {-1, 1, 0};
Line(1) = {2, 3};
Line(2) = {3, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Line(5) = {6, 2};
Line(6) = {2, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Curve{6} In Surface{1};

Physical Curve("outer", 1) = {1:5};
Physical Curve("crack", 2) = {6};
Physical Surface("domain", 3) = {1};
Physical Point(4) = {2};

// The slit is cut into the finished mesh, so a size given from outside must be respected here.
If (Mesh.MeshSizeMax > 1e21)
  Mesh.MeshSizeMax = 0.2;
EndIf
MeshSize{1:6} = Mesh.MeshSizeMax;
Mesh 2;

// Double the nodes along the crack, at its mouth too. The new face joins the group "crack".
Plugin(Crack).Dimension = 1;
Plugin(Crack).PhysicalGroup = 2;
Plugin(Crack).OpenBoundaryPhysicalGroup = 4;
Plugin(Crack).Run;

// The group of the mouth has served the plugin, and would hold only one of the two nodes there.
Physical Point(4) -= {2};
