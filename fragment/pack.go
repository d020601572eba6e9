package fragment

import (
	"math"

	"github.com/shaperd/shaperd/rtps"
)

// A Packer fills one RTPS message, adding INFO_DST and INFO_TS where they are
// needed. A method that reports failure has added nothing.
type Packer struct {
	b     []byte
	empty int // len(b) with just the header
	end   int // len(b) at the limit
	dest  rtps.Prefix
	time  rtps.Time
}

// Start begins a message of at most limit bytes, after what b holds.
func (p *Packer) Start(b []byte, h rtps.Header, limit int) {
	*p = Packer{b: h.Append(b), empty: len(b) + rtps.HeaderLength, end: len(b) + limit}
}

// Bytes returns what Start was given, followed by the message.
func (p *Packer) Bytes() []byte { return p.b }

// Empty reports whether the message has no submessage yet.
func (p *Packer) Empty() bool { return len(p.b) == p.empty }

// room returns the space for a submessage with this destination and time.
func (p *Packer) room(dest rtps.Prefix, t rtps.Time) int {
	n := p.end - len(p.b)
	if dest != p.dest {
		if dest == (rtps.Prefix{}) {
			return 0 // Fast DDS ignores the INFO_DST that would say "anyone" again
		}
		n -= rtps.InfoDestLength
	}
	switch {
	case t == p.time:
		return n
	case t.Valid:
		return n - rtps.InfoTimeLength
	}
	return n - 4
}

// enter prepares for a submessage of n bytes, if it fits.
func (p *Packer) enter(dest rtps.Prefix, t rtps.Time, n int) bool {
	if p.room(dest, t) < n {
		return false
	}
	if dest != p.dest {
		p.b, p.dest = rtps.AppendInfoDest(p.b, dest), dest
	}
	if t != p.time {
		p.b, p.time = rtps.AppendInfoTime(p.b, t), t
	}
	return true
}

// Submessage adds a submessage from the same source, as it is.
func (p *Packer) Submessage(s *rtps.Submessage) bool {
	if !p.enter(s.Dest, s.Time, s.Length()) {
		return false
	}
	p.b = s.Append(p.b)
	return true
}

// Data adds a DATA or DATA_FRAG for the participant dest.
func (p *Packer) Data(dest rtps.Prefix, d *rtps.Data) bool {
	if !p.enter(dest, p.time, d.Length()) {
		return false
	}
	p.b = d.Append(p.b)
	return true
}

// Heartbeat adds a HEARTBEAT for the participant dest.
func (p *Packer) Heartbeat(dest rtps.Prefix, h *rtps.Heartbeat) bool {
	if !p.enter(dest, p.time, rtps.HeartbeatLength) {
		return false
	}
	p.b = h.Append(p.b)
	return true
}

// Gap adds a GAP for the participant dest.
func (p *Packer) Gap(dest rtps.Prefix, g *rtps.Gap) bool {
	if !p.enter(dest, p.time, g.Length()) {
		return false
	}
	p.b = g.Append(p.b)
	return true
}

// Pieces adds one submessage with as many of the given pieces of s, from the
// first on, as fit and are held, and returns how many. All but the payload and
// the fragment fields is taken from head, and is repeated with every fragment
// because the stacks differ on which one they read it from.
func (p *Packer) Pieces(dest rtps.Prefix, t rtps.Time, head *rtps.Data, s *Sample, c Cut, pieces Range) int64 {
	d := *head
	d.FragmentSize = c.FragmentSize
	room, n := p.room(dest, t), int64(0)
	for n < min(pieces.To-pieces.From, math.MaxUint16) {
		from, to := c.Bytes(Range{pieces.From, pieces.From + n + 1})
		if d.LengthWith(int(to-from)) > room || !s.Has(from+n*c.step(), to) {
			break
		}
		n++
	}
	if n == 0 {
		return 0
	}
	from, to := c.Bytes(Range{pieces.From, pieces.From + n})
	size := int(to - from)
	d.FirstFragment, d.Fragments, d.SampleSize = uint32(pieces.From), uint16(n), uint32(c.SampleSize)
	p.enter(dest, t, 0)
	p.b = s.Append(d.AppendHeader(p.b, size), from, to)
	p.b = append(p.b, "\x00\x00\x00"[:-size&3]...)
	return n
}
