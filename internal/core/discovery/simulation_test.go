package discovery

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A simulation is the robot's network on a virtual clock, with nodes that
// answer as Cyclone DDS does: only a known participant, and of a large sample
// only the first fragment until the others are asked for.
type simulation struct {
	now    time.Duration
	table  *Table
	asker  *asker
	nodes  []*node
	bound  socketList
	loss   float64
	random *rand.Rand
	// firewalled answers cross the interface but never reach the socket.
	firewalled bool

	guests   map[*node]rtps.Prefix // the participant of ours that each knows
	inbox    []delivery
	unshaped []delivery // what the robot keeps sending by other interfaces
	sent     map[netip.AddrPort]int
	rounds   int
}

type delivery struct {
	peer    netip.AddrPort
	payload []byte
}

const simulatedFragment = 256

func newSimulation(nodes ...*node) *simulation {
	s := &simulation{
		table: NewTable(), nodes: nodes, bound: socketList{}, random: rand.New(rand.NewPCG(1, 2)),
		guests: map[*node]rtps.Prefix{}, sent: map[netip.AddrPort]int{},
	}
	for _, n := range nodes {
		if n.local() {
			s.bound[n.MetaUnicast[0]], s.bound[n.Unicast[0]] = true, true
		}
	}
	s.asker = newAsker(s.table, slog.New(slog.DiscardHandler), func() (network, error) { s.rounds++; return s, nil })
	return s
}

// run lets time pass, calling everySecond as the pipeline would call Wanted.
func (s *simulation) run(d time.Duration, everySecond func()) {
	for end := s.now + d; s.now < end; s.now += roundTick {
		if s.now%time.Second == 0 {
			everySecond()
			s.table.Expire(s.now)
		}
		s.asker.step(s.now)
	}
}

func (s *simulation) route(addr netip.Addr) (route, bool) {
	shaped := netip.MustParsePrefix("192.0.2.0/24").Contains(addr) && addr != robotAddr || addr.IsMulticast()
	return route{reply: netip.AddrPortFrom(robotAddr, firstAskPort), own: addr == robotAddr, shaped: shaped}, true
}

func (s *simulation) origin(src, _ netip.AddrPort) netip.AddrPort { return src }
func (s *simulation) sockets() socketList                         { return s.bound }
func (s *simulation) close()                                      { s.inbox = nil }

func (s *simulation) overhear(take func(netip.AddrPort, []byte)) {
	for _, d := range s.unshaped {
		take(d.peer, d.payload)
	}
}

func (s *simulation) receive(take func(netip.AddrPort, []byte)) {
	for _, d := range s.inbox {
		take(d.peer, d.payload)
	}
	s.inbox = nil
}

func (s *simulation) send(payload []byte, to netip.AddrPort, _ route) {
	s.sent[to]++
	for _, n := range s.nodes {
		if slices.Contains(slices.Concat(n.MetaUnicast, n.MetaMulticast, n.Unicast), to) && !s.lost(n) {
			m, _ := rtps.Parse(payload)
			for sub, ok := m.Next(); ok; sub, ok = m.Next() {
				s.handle(n, sub)
			}
		}
	}
}

func (s *simulation) lost(n *node) bool { return !n.local() && s.random.Float64() < s.loss }

func (s *simulation) reply(n *node, payload []byte) {
	switch {
	case s.lost(n):
	case s.firewalled && !n.local():
		s.table.Observe(s.now, n.source(), netip.AddrPortFrom(robotAddr, firstAskPort), payload, true)
	default:
		s.inbox = append(s.inbox, delivery{n.source(), payload})
	}
}

func (s *simulation) handle(n *node, sub rtps.Submessage) {
	acquainted := s.guests[n] == sub.Source.Prefix
	switch {
	case sub.Kind == rtps.KindData:
		d, _ := rtps.ParseData(sub)
		if _, goodbye := d.Withdrawn(); goodbye {
			delete(s.guests, n)
		} else if d.Writer == rtps.SubscriptionsWriter {
			n.subscriber = sub.Source.Prefix
		} else if !acquainted {
			s.guests[n] = sub.Source.Prefix
			for range 4 {
				s.reply(n, n.message(n.spdp()))
			}
		}
	case sub.Kind == rtps.KindAckNack && acquainted:
		ack, _ := rtps.ParseAckNack(sub)
		for _, d := range n.samples[ack.Writer] {
			if ack.Missing.Has(d.Seq) {
				s.reply(n, n.message(fragments(d, simulatedFragment)[0]))
			}
		}
		if ack.Writer.Builtin() {
			s.reply(n, n.heartbeats())
		} else if last := int64(len(n.samples[ack.Writer])); n.subscriber == sub.Source.Prefix {
			s.reply(n, (&rtps.Heartbeat{Writer: ack.Writer, First: last, Last: last}).Append(n.Append(nil)))
		}
	case sub.Kind == rtps.KindNackFrag && acquainted:
		nack, _ := rtps.ParseNackFrag(sub)
		for _, d := range fragments(n.samples[nack.Writer][nack.Seq-1], simulatedFragment) {
			if nack.Missing.Has(int64(d.FirstFragment)) {
				s.reply(n, n.message(d))
			}
		}
	}
}
