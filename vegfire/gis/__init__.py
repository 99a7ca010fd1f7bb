"""Outlines, rasters and zones from a GIS, and rasters for one. Only this package needs the extra `vegfire[gis]`."""
