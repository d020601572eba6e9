package sealed

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/rtps"
)

const (
	// longestControl is the length of a GAP or a NACK_FRAG with a full bitmap.
	// Data that is no longer shows by the INFO_TS before it.
	longestControl = 64
	// The first port of a domain, and the ports for each, as RTPS suggests them.
	firstPort, portsPerDomain = 7400, 250
)

func keyAlias(d *intake.Datagram, key rtps.KeyID) rtps.GUID {
	return rtps.GUID{Prefix: d.Header.Prefix, Entity: rtps.EntityID(key^key>>24)<<8 | keyKind}
}

// toDiscoveryPort reports whether a datagram goes where only discovery does.
func toDiscoveryPort(d *intake.Datagram) bool {
	port := int(d.Route.Dst.Port())
	return habits(d).Security.DiscoveryPorts && port >= firstPort && (port-firstPort)%portsPerDomain%2 == 0
}

func seemsDiscovery(d *intake.Datagram, key rtps.KeyID) bool {
	return toDiscoveryPort(d) || key-max(d.ParticipantKey, 1) <= habits(d).Security.DiscoveryKeys && habits(d).Security.DiscoveryKeys > 0
}

// A load is the data among a datagram's encrypted submessages.
type load struct {
	key         rtps.KeyID
	first, last int // lengths
	stamps      int
	stamped     bool // the first is
	directed    bool
}

func (s *Sorter) sortSubmessages(now time.Duration, d *intake.Datagram) Mark {
	if d.Ciphers[0].Key == rtps.KeyExchange {
		return Mark{Role: Urgent}
	}
	l, mixed := s.weigh(now, d)
	m := Mark{Role: Aside, Writer: keyAlias(d, l.key), Precious: mixed, Samples: l.stamps}
	t, vendor := s.track(now, m.Writer, d), habits(d)
	t.Hidden, t.Discovery, t.Disguised = true, seemsDiscovery(d, l.key), !vendor.Security.DirectsOnlyRepairs
	switch m.Traits = t.Traits; {
	case l.first == 0:
	case t.Discovery && l.last == vendor.Security.Withdrawal:
		m.Role = Farewell
	case l.directed && vendor.Security.DirectsOnlyRepairs:
		t.resend(now, &m, l.stamped && l.first < rtps.DataFragOverhead+int(vendor.Writer.RepairFragment))
	case vendor.Security.StampsOnlyStarts:
		if m.Role = Continues; l.stamped {
			m.Role = Begins
		}
	default:
		t.train.add(now, &m, l.first, l.last, 0)
	}
	m.Others, m.Traits = s.others, t.Traits
	return m
}

// weigh finds a datagram's data, and notes what else it holds. It reports whether
// any of that is another writer's or a reader's.
func (s *Sorter) weigh(now time.Duration, d *intake.Datagram) (l load, mixed bool) {
	l.key = d.Ciphers[0].Key
	for _, c := range d.Ciphers {
		if c.Stamped || c.Length > longestControl {
			l.key = c.Key
			break
		}
	}
	mixed = s.noteReadable(now, d, rtps.GUID{})
	stamped := false
	for _, c := range d.Ciphers {
		isData := stamped || c.Stamped || c.Length > longestControl
		if c.Key != l.key {
			mixed = true
			s.noteOther(keyAlias(d, c.Key))
		}
		switch {
		case !isData && c.Length != rtps.InfoTimeLength:
			t := s.track(now, keyAlias(d, c.Key), d)
			t.Reliable, t.Answered, t.beats.since = true, t.Answered || c.Directed, true
		case isData && c.Key == l.key:
			if t := s.track(now, keyAlias(d, c.Key), d); habits(d).Writer.BeatsWhenFull {
				t.History = t.beats.data()
			}
			if l.first == 0 {
				l.first, l.stamped, l.directed = c.Length, stamped || c.Stamped, c.Directed
			}
			if l.last = c.Length; stamped || c.Stamped {
				l.stamps++
			}
		}
		stamped = c.Length == rtps.InfoTimeLength
	}
	return l, mixed
}
