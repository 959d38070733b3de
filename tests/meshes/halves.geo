// The unit square in two halves. The groups "whole" and 13 overlap the others, and the node of "probe" is in no cell.
// gmsh -2 halves.geo -format msh22 (or msh41), with and without -bin
Point(1) = {0, 0, 0}; Point(2) = {0.5, 0, 0}; Point(3) = {1, 0, 0};
Point(4) = {1, 1, 0}; Point(5) = {0.5, 1, 0}; Point(6) = {0, 1, 0}; Point(7) = {2, 2, 1};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Surface("west", 1) = {1};
Physical Surface("east half", 2) = {2};
Physical Surface("whole", 3) = {1, 2};
Physical Curve("west", 1) = {6};
Physical Curve("floor", 11) = {1, 2};
Physical Curve("seam", 12) = {7};
Physical Curve(13) = {1:6};
Physical Point("probe", 20) = {7};
Mesh.MeshSizeMin = 0.5;
Mesh.MeshSizeMax = 0.5;
