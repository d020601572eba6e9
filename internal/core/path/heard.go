package path

// Heard reports whether RTPS has come from the destination.
func (p *Path) Heard() bool {
	_, heard := p.table.neighbours[p.addr]
	return heard
}

// TwoWay reports whether the destination's RTPS comes from the very hop that the
// kernel sends to.
func (p *Path) TwoWay() bool {
	from, heard := p.table.neighbours[p.addr]
	return heard && p.peerSeen != 0 && from == p.peer
}
