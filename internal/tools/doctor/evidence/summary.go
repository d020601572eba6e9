package evidence

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/rtps"
)

// hosts returns the other end of a stream or, for multicast, those that read it.
func (t *traffic) hosts(key streamKey) (list []netip.Addr) {
	switch {
	case key.inbound && key.dst.Addr().IsMulticast():
		return nil // it may be meant for others
	case key.inbound:
		return []netip.Addr{key.src.Addr()}
	case !key.dst.Addr().IsMulticast():
		return []netip.Addr{key.dst.Addr()}
	}
	for _, r := range t.table.Readers(key.writer) {
		list = addOnce(list, r.Addr)
	}
	for r := range t.readers {
		if r.writer == key.writer {
			list = addOnce(list, r.host)
		}
	}
	return list
}

func addOnce[T comparable](list []T, v T) []T {
	if slices.Contains(list, v) {
		return list
	}
	return append(list, v)
}

// announcement returns what is known of a writer, which may be nothing.
func (t *traffic) announcement(guid rtps.GUID) rtps.Endpoint {
	w, _ := t.table.Writer(guid)
	e := rtps.Endpoint{Topic: w.Topic, Type: w.Type, Reliable: w.Reliable}
	if w.Durable {
		e.Durability = 1
	}
	return e
}

// host is what is known of the host's sockets at the end of a watch.
type host struct {
	*queues
	sockets    []socketRow
	owners     map[uint64]string
	sendBuffer func(inode uint64) int
}

func (h *host) process(p localPort) string {
	for _, s := range h.sockets {
		if s.localPort == p && h.owners[s.inode] != "" {
			return h.owners[s.inode]
		}
	}
	return ""
}

func (t *traffic) summarize(seconds float64, h *host) Interface {
	out := t.Interface
	out.Sent, out.Received = t.sent.Topics(seconds, t.announcement), t.received.Topics(seconds, t.announcement)
	out.BitRate, out.Tagged = bitRate(t.bytes, seconds), bitRate(t.taggedBytes, seconds)
	out.Flows, out.Peers, out.Groups = t.flows.list(seconds, h.process), t.peers(seconds), t.groupsSentTo(seconds)
	out.Qdisc, out.Senders = h.summarize(h.qdiscs[uint64(t.index)]), t.senders(h)
	out.Heard = slices.SortedFunc(maps.Keys(t.heard), netip.Addr.Compare)
	out.Unresolved = slices.SortedFunc(maps.Keys(h.unresolved[t.Name]), netip.Addr.Compare)
	for key, s := range t.streams {
		if key.writer == (rtps.GUID{}) && !key.inbound {
			out.Sealed, out.SealedFragments = out.Sealed+bitRate(s.bytes, seconds), out.SealedFragments || s.fragments
		}
	}
	out.Late = map[string]time.Duration{}
	for guid, w := range t.writers {
		topic := t.announcement(guid).Topic
		out.Late[topic] = max(out.Late[topic], median(w.late))
	}
	return out
}

func (t *traffic) peers(seconds float64) (list []Peer) {
	peers := map[netip.Addr]*Peer{}
	for key, s := range t.streams {
		for _, addr := range t.hosts(key) {
			if p := obtain(peers, addr); key.inbound {
				p.Received += bitRate(s.bytes, seconds)
			} else {
				p.Sent += bitRate(s.bytes, seconds)
				p.Topics = addOnce(p.Topics, t.announcement(key.writer).Topic)
			}
		}
	}
	for key, r := range t.readers {
		if p := peers[key.host]; p != nil {
			p.Samples.Sent += members(&t.writers[key.writer].whole)
			p.Samples.Lost += members(&r.missed)
			// A repair delays some acknowledgements, and a queue delays them all.
			if slices.Sort(r.delays); len(r.delays) > 0 {
				prompt := r.delays[len(r.delays)/4]
				p.AckDelay = min(cmp.Or(p.AckDelay, prompt), prompt)
			}
		}
	}
	for addr, p := range peers {
		p.Addr, p.Heard = addr, t.heard[addr]
		slices.Sort(p.Topics)
		list = append(list, *p)
	}
	slices.SortFunc(list, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(b.Sent+b.Received, a.Sent+a.Received), a.Addr.Compare(b.Addr))
	})
	return list
}

func (t *traffic) groupsSentTo(seconds float64) (list []Group) {
	rates := map[Group]float64{}
	for key, s := range t.streams {
		if !key.inbound && key.dst.Addr().IsMulticast() {
			rates[Group{Addr: key.dst.Addr(), Topic: t.announcement(key.writer).Topic, Read: len(t.hosts(key)) > 0}] += bitRate(s.bytes, seconds)
		}
	}
	for g, rate := range rates {
		g.BitRate = rate
		list = append(list, g)
	}
	slices.SortFunc(list, func(a, b Group) int { return cmp.Or(cmp.Compare(b.BitRate, a.BitRate), cmp.Compare(a.Topic, b.Topic)) })
	return list
}

func (t *traffic) senders(h *host) (list []Sender) {
	topics := map[localPort][]string{}
	for key := range t.streams {
		if port := (localPort{unix.IPPROTO_UDP, key.src.Port()}); !key.inbound {
			topics[port] = addOnce(topics[port], t.announcement(key.writer).Topic)
		}
	}
	for _, s := range h.sockets {
		if names, held := topics[s.localPort], h.queues.sockets[s.inode]; names != nil {
			slices.Sort(names)
			list = append(list, Sender{h.owners[s.inode], names, h.summarize(held), h.share(held, h.sendBuffer(s.inode)/2)})
		}
	}
	slices.SortStableFunc(list, func(a, b Sender) int { return cmp.Or(cmp.Compare(b.Full, a.Full), cmp.Compare(b.Busy, a.Busy)) })
	return list
}
