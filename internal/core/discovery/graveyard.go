package discovery

import "github.com/shaperd/shaperd/rtps"

// graveGeneration is how many departures are remembered at least. Twice as
// many are at most.
const graveGeneration = 8192

// A graveyard remembers the latest entities to go. The zero value is empty.
type graveyard struct{ recent, older map[rtps.GUID]statement }

func (g *graveyard) add(guid rtps.GUID, said statement) {
	if g.recent == nil || len(g.recent) >= graveGeneration {
		g.recent, g.older = map[rtps.GUID]statement{}, g.recent
	}
	g.recent[guid] = said
}

func (g *graveyard) find(guid rtps.GUID) (statement, bool) {
	said, ok := g.recent[guid]
	if !ok {
		said, ok = g.older[guid]
	}
	return said, ok
}

func (g *graveyard) remove(guid rtps.GUID) {
	delete(g.recent, guid)
	delete(g.older, guid)
}
