// A 10 by 5 sqrt(3) rectangle centred on the origin, in quadrilaterals. Hexagonal patterns fit this shape.
DefineConstant[ h = 0.45 ];
a = 5;
b = 2.5 * Sqrt(3);

Point(1) = {-a, -b, 0};
Point(2) = { a, -b, 0};
Point(3) = { a,  b, 0};
Point(4) = {-a,  b, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = Round(2 * a / h) + 1;
Transfinite Curve{2, 4} = Round(2 * b / h) + 1;
Transfinite Surface{1};
Recombine Surface{1};
Physical Surface("land") = {1};
