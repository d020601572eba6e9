package inspect

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// A Tally counts what writers send over a link. Unlike a Report it leaves out
// what readers answer, and keeps a writer's source addresses apart, since each
// is on a link of its own.
type Tally struct{ analysis }

// NewTally returns an empty tally.
func NewTally() *Tally {
	return &Tally{analysis{assembler: fragment.NewReassembler(maxIPReassemblies), endpoints: map[endpointKey]*endpoint{}}}
}

// Add counts an IP packet that had a link header of the given size. It returns
// the RTPS datagrams that the packet completes, valid until the next call.
func (t *Tally) Add(now time.Duration, ip []byte, linkHeader int) []fragment.Datagram {
	return t.packet(now, ip, linkHeader)
}

// Topics returns the topics that had data in so many seconds, the busiest first.
// describe gives a writer's announcement, or the zero value.
func (t *Tally) Topics(seconds float64, describe func(rtps.GUID) rtps.Endpoint) []Topic {
	for key, e := range t.endpoints {
		e.describe(describe(key.guid), true)
	}
	return t.sentBy(seconds, func(netip.Addr) bool { return true })
}

func (t *Tally) sentBy(seconds float64, include func(netip.Addr) bool) []Topic {
	t.Seconds = seconds
	return t.topics(func(e *endpoint) bool { return e.sender.IsValid() && include(e.sender) })
}

// segments appends the datagrams that d stands for. A sender that uses UDP GSO,
// as shaperd does, may show a run of them as one packet. All but the last are of
// one size, and they open with the same header.
func segments(list []fragment.Datagram, d fragment.Datagram) []fragment.Datagram {
	if d.Packets > 1 || len(d.Payload) < 2*rtps.HeaderLength {
		return append(list, d)
	}
	header, whole := d.Payload[:rtps.HeaderLength], d
	size := len(header) + bytes.Index(d.Payload[len(header):], header)
	if size <= len(header) {
		return append(list, d)
	}
	if _, err := rtps.Parse(d.Payload[:size]); err != nil {
		return append(list, d) // the header is within a sample
	}
	for d.Payload = range slices.Chunk(whole.Payload, size) {
		list = append(list, d)
	}
	return list
}
