package discovery

import "github.com/shaperd/shaperd/rtps"

// disposedGeneration is how many departures are remembered at least. Twice as
// many are at most.
const disposedGeneration = 8192

// A disposedSet remembers the latest entities to go. The zero value is empty.
type disposedSet struct{ recent, older map[rtps.GUID]announcement }

func (g *disposedSet) add(guid rtps.GUID, sample announcement) {
	if g.recent == nil || len(g.recent) >= disposedGeneration {
		g.recent, g.older = map[rtps.GUID]announcement{}, g.recent
	}
	g.recent[guid] = sample
}

func (g *disposedSet) find(guid rtps.GUID) (announcement, bool) {
	sample, ok := g.recent[guid]
	if !ok {
		sample, ok = g.older[guid]
	}
	return sample, ok
}

func (g *disposedSet) remove(guid rtps.GUID) {
	delete(g.recent, guid)
	delete(g.older, guid)
}
