package detour

import (
	"cmp"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	// maxPorts, each way, keeps the sniffer's filter within the socket memory of old kernels.
	maxPorts        = 512
	maxParticipants = 4096
)

// Ports decides which ports take the detour: those at which answers come for a
// participant that has had a sample recut, and, for a classifier that has to be
// told, those that send RTPS. Adding a filter may block, so another goroutine does
// that: it receives from Wanted, and calls Diverted. The rest is the data path's.
type Ports struct {
	Wanted chan []Port
	// Now is the data path's time.
	Now time.Duration

	used         map[Port]time.Duration // the wanted ports, and when each last was
	participants map[rtps.Prefix]*participant
	inherited    atomic.Pointer[[]Port]
	diverted     atomic.Pointer[[]Port]
	known        *[]Port       // what the data path last made of diverted
	taken        map[Port]bool // the same, as a set
	leaked       map[Port]bool // samples have left from these, unshaped
}

type participant struct {
	answeredAt Port // zero if not known
	recut      bool
}

// NewPorts returns a Ports that wants none.
func NewPorts() *Ports {
	return &Ports{
		Wanted: make(chan []Port, 1), used: map[Port]time.Duration{}, participants: map[rtps.Prefix]*participant{},
		taken: map[Port]bool{}, leaked: map[Port]bool{},
	}
}

// Inherit returns those of an earlier process's ports that are still of use, and
// has the data path take them for its own.
func (p *Ports) Inherit(ports []Port, c Classifier) []Port {
	ports = slices.DeleteFunc(slices.Clone(ports), func(port Port) bool { return !port.Inbound && !c.ByPort() })
	ports = ports[:min(len(ports), 2*maxPorts)]
	p.inherited.Store(&ports)
	return ports
}

// Diverted says which ports the filters now divert. The caller gives up the list.
func (p *Ports) Diverted(ports []Port) { p.diverted.Store(&ports) }

// want has a port diverted. When there are too many in its direction, the idler
// half of those make room, so that no other host can displace a writer's port.
func (p *Ports) want(port Port) {
	if p.inherited.Load() != nil {
		for _, old := range *p.inherited.Swap(nil) {
			p.used[old] = 0
		}
	}
	_, known := p.used[port]
	if p.used[port] = p.Now; known {
		return
	}
	ports := slices.SortedFunc(maps.Keys(p.used), func(a, b Port) int { return cmp.Compare(p.used[b], p.used[a]) })
	alike := slices.DeleteFunc(slices.Clone(ports), func(other Port) bool { return other.Inbound != port.Inbound })
	if len(alike) > maxPorts {
		for _, idle := range alike[maxPorts/2:] {
			delete(p.used, idle)
			delete(p.leaked, idle)
		}
		ports = slices.Collect(maps.Keys(p.used))
	}
	select {
	case <-p.Wanted:
	default:
	}
	p.Wanted <- ports
}

func (p *Ports) participant(prefix rtps.Prefix) *participant {
	if p.participants[prefix] == nil {
		if len(p.participants) >= maxParticipants {
			clear(p.participants) // those that live show again with their next sample
		}
		p.participants[prefix] = new(participant)
	}
	return p.participants[prefix]
}

// answered notes the port of an answer to an application's writer.
func (p *Ports) answered(writer rtps.Prefix, at Port) {
	w := p.participant(writer)
	if w.answeredAt = at; w.recut {
		p.want(at)
	}
}

// Recut notes that a writer's readers count fragments otherwise than it does.
func (p *Ports) Recut(writer rtps.Prefix) {
	w := p.participant(writer)
	if w.recut = true; w.answeredAt.Inbound {
		p.want(w.answeredAt)
	}
}

// escaped notes a message that left unshaped.
func (p *Ports) escaped(from Port, message []byte) {
	if p.want(from); !p.leaked[from] && hasSamples(message) {
		p.leaked[from] = true
	}
}

// Takes implements Passage.Takes for a classifier that goes by ports. That diverts
// the IP fragments of any port, and a sample must not be shaped in part.
func (p *Ports) Takes(from Port, message []byte) bool {
	if len(p.leaked) == 0 {
		p.Lapsed()
	}
	if !p.taken[from] {
		p.escaped(from, message)
		return false
	}
	p.want(from)
	return true
}

// Lapsed starts taking from the ports that have been diverted since the last call,
// and reports whether samples had left from one of them.
func (p *Ports) Lapsed() (lapsed bool) {
	if diverted := p.diverted.Load(); diverted != p.known {
		p.known = diverted
		clear(p.taken)
		for _, port := range *diverted {
			p.taken[port] = true
		}
	}
	for port := range p.leaked {
		if p.taken[port] {
			delete(p.leaked, port)
			lapsed = true
		}
	}
	return lapsed
}
