// Source of the plate-*.msh fixtures: a 3 by 3 square with a unit hole, and a clockwise 1 by 3 strip beside it.
// gmsh -2 plate.geo -format msh22|msh41 [-bin] [-order 2] [-setnumber quads 1|2] [-setnumber groups 0]
DefineConstant[ quads = 0, groups = 1 ];
x[] = {0, 3, 3, 0, 1, 2, 2, 1, 4, 4};
y[] = {0, 0, 3, 3, 1, 1, 2, 2, 0, 3};
For i In {0:9}
  Point(i + 1) = {x[i], y[i], 0, 2};
EndFor
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(i + 4) = {i + 4, i % 4 + 5};
EndFor
Line(9) = {3, 10};
Line(10) = {10, 9};
Line(11) = {9, 2};
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Curve Loop(3) = {2, 9, 10, 11};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {3};
If (quads == 1)
  Recombine Surface{2};
ElseIf (quads == 2)
  Mesh.SubdivisionAlgorithm = 1;
EndIf
If (groups)
  Physical Curve("fence") = {1, 4};
  Physical Surface("land") = {1, 2};
  Physical Surface("strip") = {2};
EndIf
