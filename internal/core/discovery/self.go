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

// hello returns the message that announces the participant, to any domain.
// With no SEDP writer, it is one that nodes expect nothing from.
func (s ownParticipant) hello(reply netip.AddrPort, domainTag string) []byte {
	info := rtps.Participant{
		Header: s.Header, Name: "shaperd", Domain: rtps.UnknownDomain, DomainTag: domainTag, Lease: askerLease,
		Builtin: rtps.HasParticipantsWriter | rtps.HasParticipantsReader | rtps.HasPublicationsReader | rtps.HasSubscriptionsReader,
		Unicast: []netip.AddrPort{reply}, MetaUnicast: []netip.AddrPort{reply},
	}
	return s.spdp(rtps.Data{Writer: rtps.ParticipantsWriter, Seq: 1, Payload: info.AppendPayload(nil)})
}

func (s ownParticipant) goodbye() []byte {
	return s.spdp(rtps.Withdrawal(rtps.ParticipantsWriter, 2, participantGUID(s.Prefix)))
}

func (s ownParticipant) spdp(d rtps.Data) []byte {
	d.Reader = rtps.ParticipantsReader
	return d.Append(s.Append(nil))
}
