package lab

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestMain(m *testing.M) { Main(m) }

const patience = 20 * time.Second

func TestStacksUnderstandEachOther(t *testing.T) {
	EachPairing(t, func(t *testing.T, n *Network, from, to Stack) {
		large := Topic{Name: "rt/large", Size: 100_001, Hz: 50, Reliable: true, KeepAll: true}
		keyed := Topic{Name: "rt/keyed", Size: 50, Reliable: true, KeepAll: true, Keys: 3}
		capture := n.Robot.Capture()
		pub, sub := n.Robot.Publisher(from, large, keyed), n.Base.Subscriber(to, large, keyed)
		Connect(pub, sub)
		pub.Write(large, 5)
		pub.Write(keyed, 6)
		if got := sub.Expect(large, 5, patience).Bytes(); got != 5*large.Size {
			t.Errorf("received %d bytes, want %d", got, 5*large.Size)
		}
		if got := sub.Expect(keyed, 6, patience).Where(func(s Sample) bool { return s.Key == 2 }); got.String() != "2 5" {
			t.Errorf("key 2 has samples %v, want 2 5", got)
		}
		if !pub.Acked(large, patience) {
			t.Error("not acknowledged")
		}
		if n.Robot.Fragments() == 0 || !slices.ContainsFunc(capture.Packets(), func(p Packet) bool { return p.Fragment }) {
			t.Error("a stock stack's IP fragments went unseen")
		}
		if faults := capture.Faults(); len(faults) > 0 {
			t.Errorf("tshark finds fault with a stock stack: %q", faults)
		}
		if from == to {
			pub.Dispose(keyed, 2)
			n.Eventually(patience, "the dispose", func() bool { return slices.Contains(sub.Disposed(keyed), 2) })
			sub.Close()
			n.Eventually(patience, "the reader to leave", func() bool { now, lost := pub.Matched(large); return now == 0 && lost == 1 })
		}
	})
}

func TestNodeOptions(t *testing.T) {
	t.Parallel()
	hosts := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")}
	for name, c := range map[string]struct {
		node Node
		// holds is given the robot's packets that carry part of a sample.
		holds func(Packet) bool
	}{
		"ipv6":      {Node{IPv6: true, MaxMessage: 1400}, func(p Packet) bool { return p.Dst.Addr().Is6() }},
		"unicast":   {Node{Peers: hosts, Domain: 7, MaxMessage: 1400}, func(p Packet) bool { return p.Dst.Port() > 9150 && p.Dst.Port() < 9400 }},
		"multicast": {Node{Multicast: true, MaxMessage: 1400}, func(p Packet) bool { return p.Dst.Addr().IsMulticast() }},
		"tuned":     {Node{}.Tuned(50e6, 1280), func(p Packet) bool { return !p.Fragment && p.WireBytes <= 1280+14 }},
	} {
		t.Run(name, func(t *testing.T) {
			EachStack(t, func(t *testing.T, n *Network, stack Stack) {
				topic := Topic{Name: "rt/a", Size: 10_000, Hz: 100, Reliable: true, KeepAll: true}
				writer, reader := c.node, c.node
				writer.Stack, writer.Pub, reader.Stack, reader.Sub = stack, []Topic{topic}, stack, []Topic{topic}
				second := n.AddHost("laptop").Peer(reader)
				pub, sub := n.Robot.Peer(writer), n.Base.Peer(reader)
				Connect(pub, sub, second)
				capture := n.Robot.Capture()
				pub.Write(topic, 10)
				sub.Expect(topic, 10, patience)
				second.Expect(topic, 10, patience)
				if data := slices.DeleteFunc(capture.Packets(), func(p Packet) bool { return len(p.UserData()) == 0 || !c.holds(p) }); len(data) < 70 {
					t.Errorf("only %d data packets are as asked", len(data))
				}
			})
		})
	}
}

func TestRequestsAndHistory(t *testing.T) {
	EachStack(t, func(t *testing.T, n *Network, stack Stack) {
		reply := Topic{Name: "rr/aReply", Size: 20_000, Reliable: true, KeepAll: true}
		request := Topic{Name: "rq/aRequest", Size: 20_000, Reliable: true, KeepAll: true, Related: true, ReplyOn: reply.Name}
		history := Topic{Name: "rt/map", Reliable: true, Depth: 3, TransientLocal: true}
		server := n.Robot.Peer(Node{Stack: stack, Pub: []Topic{reply, history}, Sub: []Topic{request}})
		server.Write(history, 5)
		server.Finish(history, patience)
		client := n.Base.Peer(Node{Stack: stack, Pub: []Topic{request}, Sub: []Topic{reply, history}})
		if got := client.Await(history, 3, patience); !got.Are(3, 5) {
			t.Errorf("a late joiner received %v, want 3-5", got)
		}
		Connect(server, client)
		Connect(client, server)
		client.Write(request, 3)
		for _, s := range client.Expect(reply, 3, patience) {
			if stack == FastDDS && s.Related != s.Seq {
				t.Errorf("reply %d relates to %d", s.Seq, s.Related)
			}
		}
	})
}

func TestLink(t *testing.T) {
	t.Parallel()
	const sent = 1000
	for name, c := range map[string]struct {
		link        Link
		size        int
		least, most int
		reordered   bool
	}{
		"perfect":   {Link{}, 2000, sent, sent, false},
		"loss":      {Link{Loss: 0.3}, 100, 600, 800, false},
		"outage":    {Link{Loss: 1}, 100, 0, 0, false},
		"duplicate": {Link{Duplicate: 0.3}, 100, 1200, 1400, false},
		"reorder":   {Link{Reorder: 0.3}, 100, sent, sent, true},
		"fragments": {Link{DropFragments: true}, 2000, 0, 0, false},
		"blocking":  {Link{Rate: 8e6}, 1400, sent, sent, false},
		"modem":     {Link{Rate: 2e6, Modem: true}, 1400, 60, 600, false},
	} {
		t.Run(name, func(t *testing.T) {
			n := Test(t)
			n.Base.Unplug()
			n.Base.Plug()
			in, out := n.Base.ListenUDP("udp4", ":9000"), n.Robot.ListenUDP("udp4", ":0")
			n.check(in.SetReadBuffer(4<<20), "size the buffer")
			n.Base.SetLink(c.link)
			go func() {
				for i := range uint32(sent) {
					datagram := make([]byte, c.size)
					binary.BigEndian.PutUint32(datagram, i)
					_, _ = out.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(n.Base.Addr, 9000)) // counted on arrival
					if i%25 == 0 {
						time.Sleep(2 * time.Millisecond)
					}
				}
			}()
			var got []uint32
			for buffer := make([]byte, c.size); in.SetReadDeadline(time.Now().Add(time.Second)) == nil; {
				if _, err := in.Read(buffer); err != nil {
					break
				}
				got = append(got, binary.BigEndian.Uint32(buffer))
			}
			if len(got) < c.least || len(got) > c.most {
				t.Errorf("%d of %d datagrams arrived, want %d to %d", len(got), sent, c.least, c.most)
			}
			if c.reordered && slices.IsSorted(got) {
				t.Error("nothing was reordered")
			}
			if wire := n.Robot.Wire(); wire.SentBytes < uint64(sent*c.size) {
				t.Errorf("the wire counted %+v", wire)
			}
		})
	}
}
