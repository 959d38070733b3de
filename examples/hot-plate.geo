// A hot plate, in metres. Make the mesh with: gmsh -3 hot-plate.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.08, 0.06, 0.01};
Box(2) = {0.01, 0.01, -0.005, 0.06, 0.04, 0.005};
Cylinder(3) = {0.04, 0.03, 0.01, 0, 0, 0.008, 0.02};
Box(4) = {0.08, 0.02, 0, 0.03, 0.02, 0.01};
// Touching parts must share their faces, or no heat passes between them.
BooleanFragments{Volume{1:4}; Delete;}{}

Physical Volume("plate", 1) = {1};
Physical Volume("heater", 2) = {2};
Physical Volume("sample", 3) = {3};
Physical Volume("bracket", 4) = {4};

mount() = Surface In BoundingBox{0.109, -1, -1, 0.111, 1, 1};
air() = Abs(CombinedBoundary{Volume{:};});
air() -= mount();
Physical Surface("mount", 1) = {mount()};
Physical Surface("air", 2) = {air()};

Mesh.MeshSizeMax = 0.008;
