package discovery

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

var (
	robotAddr = netip.MustParseAddr("192.0.2.1")
	baseAddr  = netip.MustParseAddr("192.0.2.2")
	spdpGroup = netip.MustParseAddrPort("239.255.0.1:7400")
)

// A node is a made-up participant. Those on the robot are local.
type node struct {
	rtps.Participant
	samples    map[rtps.EntityID][]rtps.Data // SEDP histories
	made       rtps.EntityID
	subscriber rtps.Prefix // the participant of ours that has announced a reader
}

func newNode(id int, addr netip.Addr, domain, index int) *node {
	port := mappedPort(domain, unicastOffset+2*index)
	return &node{
		samples: map[rtps.EntityID][]rtps.Data{},
		Participant: rtps.Participant{
			Header: rtps.Header{Version: 0x0203, Vendor: rtps.VendorConnext, Prefix: rtps.Prefix{1, 1, byte(id >> 8), byte(id)}},
			Domain: domain, Lease: 10 * time.Second, Builtin: 0x3f,
			MetaUnicast: []netip.AddrPort{netip.AddrPortFrom(addr, port)}, Unicast: []netip.AddrPort{netip.AddrPortFrom(addr, port+1)},
		},
	}
}

func (n *node) source() netip.AddrPort { return netip.AddrPortFrom(n.Unicast[0].Addr(), 50000) }

func (n *node) local() bool { return n.source().Addr() == robotAddr }

func (n *node) spdp() rtps.Data {
	return rtps.Data{Writer: rtps.ParticipantsWriter, Seq: 1, Payload: n.AppendPayload(nil)}
}

// record adds a sample to an SEDP history.
func (n *node) record(d rtps.Data) rtps.Data {
	d.Seq = int64(len(n.samples[d.Writer]) + 1)
	n.samples[d.Writer] = append(n.samples[d.Writer], d)
	return d
}

// create makes an endpoint, and returns it with its announcement.
func (n *node) create(sedp rtps.EntityID, e rtps.Endpoint) (rtps.GUID, rtps.Data) {
	if e.GUID == (rtps.GUID{}) {
		n.made++
		e.GUID = rtps.GUID{Prefix: n.Prefix, Entity: n.made<<8 | 3}
	}
	return e.GUID, n.record(rtps.Data{Writer: sedp, Payload: e.AppendPayload(nil)})
}

func (n *node) writer(topic string) (rtps.GUID, rtps.Data) {
	return n.create(rtps.PublicationsWriter, rtps.Endpoint{Topic: topic, Type: "T", Reliable: true})
}

func (n *node) reader(topic string) (rtps.GUID, rtps.Data) {
	return n.create(rtps.SubscriptionsWriter, rtps.Endpoint{Topic: topic, Type: "T"})
}

func (n *node) message(samples ...rtps.Data) []byte {
	b := n.Append(nil)
	for _, d := range samples {
		b = d.Append(b)
	}
	return b
}

func (n *node) heartbeats() []byte {
	b := n.Append(nil)
	for _, writer := range []rtps.EntityID{rtps.PublicationsWriter, rtps.SubscriptionsWriter} {
		b = (&rtps.Heartbeat{Writer: writer, First: 1, Last: int64(len(n.samples[writer]))}).Append(b)
	}
	return b
}

// sends shows the table a datagram on its way to or from the robot.
func (n *node) sends(t *Table, now time.Duration, payload []byte) {
	t.Observe(now, n.source(), spdpGroup, payload, !n.local())
}

func (n *node) says(t *Table, now time.Duration, samples ...rtps.Data) {
	n.sends(t, now, n.message(samples...))
}

func fragments(d rtps.Data, size int) (list []rtps.Data) {
	whole := d.Payload
	d.FragmentSize, d.Fragments, d.SampleSize = uint16(size), 1, uint32(len(whole))
	for at := 0; at < len(whole); at += size {
		d.FirstFragment, d.Payload = uint32(at/size+1), whole[at:min(at+size, len(whole))]
		list = append(list, d)
	}
	return list
}

func known(t *Table, guid rtps.GUID) bool {
	_, writer := t.Writer(guid)
	_, reader := t.Reader(guid)
	return writer || reader
}
