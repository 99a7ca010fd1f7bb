// A fenced paddock of about 11 by 8 with a waterhole, in triangles. The outline is synthetic, not a real place.
DefineConstant[ h = 0.45 ];

// Corner posts of the fence
Point(1) = {-5.5, -3.2, 0, h};
Point(2) = {-0.8, -4.0, 0, h};
Point(3) = { 4.6, -3.5, 0, h};
Point(4) = { 5.5,  0.4, 0, h};
Point(5) = { 3.7,  3.6, 0, h};
Point(6) = { 0.2,  3.0, 0, h};
Point(7) = {-2.4,  4.0, 0, h};
Point(8) = {-4.9,  2.3, 0, h};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor

// Bank of the waterhole
Point(11) = {2.6, -0.7, 0, h};
Point(12) = {2.0,  0.1, 0, h};
Point(13) = {1.0,  0.0, 0, h};
Point(14) = {0.7, -0.8, 0, h};
Point(15) = {1.7, -1.4, 0, h};
Spline(11) = {11:15, 11};

Curve Loop(1) = {1:8};
Curve Loop(2) = {11};
Plane Surface(1) = {1, 2};
Physical Surface("land") = {1};
