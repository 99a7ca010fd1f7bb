"""The peak memory in MB after 100 and after 1,100 continuation steps, each with its defect, as JSON."""

import itertools
import json
import resource

import vegfire

system = vegfire.CanonicalSystem(vegfire.Vegetation())
start = vegfire.steady_state(system, "mode:3")
points = (point for _ in itertools.count() for point in vegfire.continuation(system, start, "R", 3, 34, direction=-1))
peaks = []
for count in (100, 1000):
    for _ in itertools.islice(points, count):
        pass
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
print(json.dumps(peaks))
