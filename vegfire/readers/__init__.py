"""Reading what users write: studies, formulas, tables and Gmsh meshes."""
