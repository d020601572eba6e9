package discovery

import (
	"crypto/rand"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

const (
	// askerMark opens the prefix of Ask's participants: the unknown vendor, and
	// a word by which every shaperd ignores them.
	askerMark = "\x00\x00shpd"
	// askerLease removes the participant from a node that missed its goodbye.
	askerLease = 5 * time.Second

	// Ask takes the first free one of these ports. They are below all that RTPS
	// gives to nodes. It matters that the port seldom changes: Cyclone DDS adds
	// each unicast peer to those that it announces itself to, for good.
	firstAskPort = 7390
	lastAskPort  = 7397
)

func isAsker(p rtps.Prefix) bool { return string(p[:len(askerMark)]) == askerMark }

func isAskPort(port uint16) bool { return port >= firstAskPort && port <= lastAskPort }

// An ownParticipant is the participant of one round of asking. Each round has
// its own, since nodes ignore one that has lately said goodbye.
type ownParticipant struct{ rtps.Header }

func newSelf() ownParticipant {
	s := ownParticipant{rtps.Header{Version: 0x0203}}
	_, _ = rand.Read(s.Prefix[copy(s.Prefix[:], askerMark):]) // it never fails
	return s
}

// nodesReader is the participant's only endpoint, and has no key.
const nodesReader rtps.EntityID = 0x00000104

// The numbers of its samples of SPDP. A server that has turned down an ordinary
// hello takes no other of the same number.
const (
	helloSeq = iota + 1
	joinSeq
	goodbyeSeq
)

func (s ownParticipant) info(reply netip.AddrPort) rtps.Participant {
	return rtps.Participant{
		Header: s.Header, Name: "shaperd", Domain: rtps.UnknownDomain, Lease: askerLease,
		Builtin: rtps.HasParticipantsWriter | rtps.HasParticipantsReader |
			rtps.HasPublicationsReader | rtps.HasSubscriptionsReader | rtps.HasSubscriptionsWriter,
		Unicast: []netip.AddrPort{reply}, MetaUnicast: []netip.AddrPort{reply},
	}
}

// hello returns the message that announces the participant, to any domain.
func (s ownParticipant) hello(reply netip.AddrPort, domainTag string) []byte {
	info := s.info(reply)
	info.DomainTag = domainTag
	return s.message(rtps.Data{Writer: rtps.ParticipantsWriter, Seq: helloSeq, Payload: info.AppendPayload(nil)})
}

// asClient returns the participant as it speaks to a discovery server, which takes
// only those of its own vendor.
func (s ownParticipant) asClient() ownParticipant {
	s.Vendor = rtps.VendorFastDDS
	return s
}

// join is the hello for a discovery server. Its other
// clients can reach the participant at the given addresses.
func (s ownParticipant) join(role rtps.Role, reply netip.AddrPort, forClients []netip.AddrPort) []byte {
	s = s.asClient()
	info := s.info(reply)
	info.Role, info.Unicast = role, forClients
	return s.reliably(rtps.Data{Writer: rtps.ParticipantsWriter, Seq: joinSeq, Payload: info.AppendPayload(nil)}, rtps.EntityParticipant, joinSeq)
}

func (s ownParticipant) goodbye(server bool) []byte {
	d := rtps.Withdrawal(rtps.ParticipantsWriter, goodbyeSeq, participantGUID(s.Prefix))
	if server {
		d.Key, d.Payload = false, nil // it goes by the key hash, and would warn of a key this long
		return s.asClient().reliably(d, rtps.EntityParticipant, goodbyeSeq)
	}
	return s.message(d)
}

// subscription announces a reader that matches a writer of ros_discovery_info.
func (s ownParticipant) subscription(writer *rtps.Endpoint, count int32) []byte {
	reader := rtps.Endpoint{
		GUID: rtps.GUID{Prefix: s.Prefix, Entity: nodesReader}, Topic: writer.Topic, Type: writer.Type,
		Reliable: true, Durability: 1, Partitions: writer.Partitions,
	}
	return s.reliably(rtps.Data{Writer: rtps.SubscriptionsWriter, Seq: 1, Payload: reader.AppendPayload(nil)}, nodesReader, count)
}

func (s ownParticipant) message(d rtps.Data) []byte {
	d.Reader = discoveryReaders[d.Writer]
	return d.Append(s.Append(nil))
}

// reliably returns a sample about one of its entities for a reliable reader, with
// the heartbeat without which that might wait for earlier ones.
func (s ownParticipant) reliably(d rtps.Data, about rtps.EntityID, count int32) []byte {
	d.Identify(s.Prefix, rtps.GUID{Prefix: s.Prefix, Entity: about})
	beat := rtps.Heartbeat{Reader: discoveryReaders[d.Writer], Writer: d.Writer, First: d.Seq, Last: d.Seq, Count: count, Final: true}
	return beat.Append(s.message(d))
}
