package main

import "github.com/shaperd/shaperd/netns-tests/internal/lab"

// secureScenarios are the overload scenarios under each protection of DDS Security.
func secureScenarios() (list []*scenario) {
	targets := []target{
		atLeast(auto, images, 0.85).times(images, stock),
		atMost(auto, odometryAge99, 0.2).times(odometryAge99, stock),
	}
	for _, protection := range lab.Protections {
		for _, reliable := range []bool{false, true} {
			name, about := "secure-"+string(protection), "overload, with protection "+string(protection)
			if reliable {
				name, about = name+"-reliable", "the same, reliable"
			}
			r := steady{lab.Link{Rate: 20e6}, 1500, lab.Images}
			r.camera.Reliable = reliable
			s := r.scenario(name, about, targets...)
			measure := s.measure
			s.modes, s.measure = []mode{stock, auto}, func(t *trial) {
				t.Secure(protection)
				measure(t)
			}
			list = append(list, s)
		}
	}
	return list
}
