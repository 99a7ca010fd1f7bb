// A disc of radius 4 centred on the origin, in triangles.
DefineConstant[ h = 0.45 ];
r = 4;

Point(1) = { 0,  0, 0, h};
Point(2) = { r,  0, 0, h};
Point(3) = { 0,  r, 0, h};
Point(4) = {-r,  0, 0, h};
Point(5) = { 0, -r, 0, h};
Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Circle(3) = {4, 1, 5};
Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Surface("land") = {1};
