package shaper

type laneKey struct {
	id      uint64
	account *account
}

// A lane holds the flows that may join each other's packets. The nil lane is that of a flow that travels alone.
type lane struct {
	key   laneKey
	users int
	flows queue[Flow]
}

func (l *lane) put(f *Flow, p place) {
	if l != nil && !f.offered {
		l.flows.put(&f.inLane, p)
	}
}

func (l *lane) remove(f *Flow) {
	if l != nil {
		l.flows.remove(&f.inLane)
	}
}

// joinLane returns the lane of a key. Pair it with quitLane.
func (d *Destination) joinLane(key laneKey) *lane {
	if key.id == 0 {
		return nil
	}
	l := d.lanes[key]
	if l == nil {
		l = &lane{key: key}
		d.lanes[key] = l
	}
	l.users++
	return l
}

func (d *Destination) quitLane(l *lane) {
	if l == nil {
		return
	}
	if l.users--; l.users == 0 {
		delete(d.lanes, l.key)
	}
}
