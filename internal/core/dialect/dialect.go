// Package dialect holds all that the core knows about DDS vendors: what their
// writers do, and what their readers need, where RTPS leaves it open. To add a
// vendor, add a row to the table.
package dialect

import (
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A Dialect is one vendor's row. The zero value of each field is the cautious
// one, so a vendor with no row is treated as needing the most care.
type Dialect struct {
	Writer      Writer
	Reader      Reader
	Participant Participant
	Security    Security
}

// Writer is how a vendor's writers behave.
type Writer struct {
	// RepairFragment, unless 0, is the fragment size in which it repairs even a
	// sample that it first sent as DATA, until its traffic shows another.
	RepairFragment uint16
	// OneLocator says that it sends a sample to one of a reader's addresses, so
	// no copy reaches that reader by another interface.
	OneLocator bool
	// IgnoresStaleNacks says that it may answer a NACK for a sample that it has
	// given up with silence, not a GAP. It resends the others in order.
	IgnoresStaleNacks bool
	// RepairsEarly says that it puts heartbeats among a sample's fragments, so that
	// readers ask for those still on their way, and it sends them again.
	RepairsEarly bool
	// BeatsWhenFull says that a heartbeat follows all its data while its history is
	// full, or has given up a sample that is not acknowledged, and little of it otherwise.
	BeatsWhenFull bool
	// History is what it has if its announcement states none.
	History rtps.History
	// UnackedBytes, unless 0, is how much a KEEP_ALL writer leaves unacknowledged
	// before write() may block.
	UnackedBytes int
}

// Reader is what a vendor's readers need and tolerate.
type Reader struct {
	// ReassemblesByByte says that fragments of different sizes make a whole
	// sample. It asks for the rest in the size of the sample's first fragment.
	ReassemblesByByte bool
	// ToleratesHoles says that, as a best-effort reader of a reliable writer, it
	// needs no GAP for the samples that it is not sent.
	ToleratesHoles bool
	// SkipsUnknownReaders says that it reads on in a message after DATA for a
	// reader that its participant does not have.
	SkipsUnknownReaders bool
	// AsksForEveryPartial says that one answer names all that it lacks.
	AsksForEveryPartial bool
	// EvictsPartial says that with a history of one it gives up a partial sample
	// when the next begins, and acknowledges it.
	EvictsPartial bool
	// GapSpoilsPartial says that a GAP for a sample of which it holds a part may make
	// it deliver wrong bytes, or samples out of order.
	GapSpoilsPartial bool
	// Reorders is how deep a writer's history may be for it to hold what comes while it
	// waits for a lost sample.
	Reorders int
	// AnswerDelay is how long after a heartbeat it looks at what it lacks.
	AnswerDelay time.Duration
	// Liveliness is what it takes as a sign that a writer lives.
	Liveliness Liveliness
}

// Participant is how a vendor's participants can be asked for their endpoints.
type Participant struct {
	// ReadsSourcePort says that it receives on the socket that it sends from, so
	// any of its datagrams shows where to send it SPDP.
	ReadsSourcePort bool
	// AnswersEmptyAckNack says that an ACKNACK with a base of 0 and no bits gets a
	// heartbeat from its SEDP writers at once. To others that is malformed.
	AnswersEmptyAckNack bool
	// MayUseServer says that it may be the client of a discovery server.
	MayUseServer bool
	// StampsBirth says that each time it repeats its first announcement, that has
	// the time of its creation.
	StampsBirth bool
}

// Security is what a vendor's traffic still shows when DDS Security encrypts it.
type Security struct {
	// StampsOnlyStarts says that INFO_TS stays in the clear, and comes only before
	// the first fragment of a sample.
	StampsOnlyStarts bool
	// DirectsOnlyRepairs says that data has an INFO_DST only when a reader has asked for it.
	DirectsOnlyRepairs bool
	// DiscoveryPorts says that discovery goes to ports of its own, the even ones.
	DiscoveryPorts bool
	// DiscoveryKeys, unless 0, is how many key ids after the participant's are those of discovery.
	DiscoveryKeys rtps.KeyID
	// Withdrawal is the length of the DATA that withdraws an endpoint, and
	// WithdrawalMessage that of a message with it, as they were before the outer seal.
	Withdrawal, WithdrawalMessage int
}

// Liveliness is a way to show a reader that a writer lives, without a sample.
type Liveliness uint8

// The ways to show liveliness.
const (
	ByNewHeartbeat Liveliness = iota // as RTPS has it: flagged, and with a count that it has not seen
	ByAnyHeartbeat                   // flagged, whatever the count
	ByFragment                       // any DATA_FRAG, wanted or not
)

// The entries were read from Cyclone DDS 0.10 and Fast DDS 2.6 to 3.6.
var table = map[rtps.Vendor]*Dialect{
	rtps.VendorCyclone: {
		Writer: Writer{
			RepairFragment: 1344,          // General/FragmentSize
			OneLocator:     true,          // it computes the cheapest set of locators that covers its readers
			History:        rtps.KeepLast, // it announces every QoS that is not the default
			UnackedBytes:   30_000,        // Internal/Watermarks/WhcHighInit
		},
		Reader: Reader{
			ReassemblesByByte:   true,           // its defragmenter keeps intervals of bytes
			ToleratesHoles:      false,          // it swallows the first sample after a hole, unless a GAP that names it came first
			SkipsUnknownReaders: true,           // it hands DATA to every reader of the writer, whichever is named
			AsksForEveryPartial: false,          // it stops at the first partial sample
			EvictsPartial:       false,          // it reassembles outside its history
			Reorders:            128,            // Internal/PrimaryReorderMaxSamples
			Liveliness:          ByAnyHeartbeat, // it renews the lease before it looks at the count or at reliability
		},
		Participant: Participant{
			StampsBirth:     true, // it sends the stored sample again
			ReadsSourcePort: true, // and by default it has no well-known port
		},
		Security: Security{
			StampsOnlyStarts:   true,
			DirectsOnlyRepairs: true,
			DiscoveryKeys:      8, // it counts key ids up, and makes four builtin writers and their readers first
			Withdrawal:         64, WithdrawalMessage: 156,
		},
	},
	rtps.VendorFastDDS: {
		Writer: Writer{
			RepairFragment:    0,                    // it repairs DATA as DATA
			OneLocator:        false,                // it sends to every locator of a peer
			IgnoresStaleNacks: true,                 // it counts such a sample as acknowledged, if it was the next in line
			RepairsEarly:      true,                 // with any fragment that fills its send buffer
			BeatsWhenFull:     true,                 // to get the acknowledgements that would make room
			History:           rtps.HistoryUnstated, // before 3.0 it announces none
		},
		Reader: Reader{
			ReassemblesByByte:   false,                // it trusts the size of the first fragment to arrive: another corrupts the sample
			ToleratesHoles:      true,                 // its best-effort reader ignores GAPs
			SkipsUnknownReaders: false,                // it abandons the message
			AsksForEveryPartial: true,                 // it sends a NACK_FRAG for each
			EvictsPartial:       true,                 // a partial sample takes a place in its history
			GapSpoilsPartial:    true,                 // 2.6 and 2.9 free the part, and leave it in their instance's list
			Reorders:            20,                   // they wait in its history, which is 10 deep in ROS, and overload leaves half at most
			AnswerDelay:         5 * time.Millisecond, // ReaderTimes::heartbeatResponseDelay
			Liveliness:          ByFragment,           // its best-effort reader ignores heartbeats, and its reliable one old counts
		},
		Participant: Participant{
			StampsBirth:         true, // it sends the stored sample again
			MayUseServer:        true, // with ROS_DISCOVERY_SERVER, or by a profile
			AnswersEmptyAckNack: true, // its own readers begin with one, and nothing else gets a heartbeat at once
		},
		Security: Security{
			DiscoveryPorts: true, // its key ids are random
			Withdrawal:     56, WithdrawalMessage: 220,
		},
	},
	rtps.VendorOpenDDS: {
		Participant: Participant{ReadsSourcePort: true}, // nothing else is known of it
	},
}

var unknown Dialect

// Of returns a vendor's row, which the caller must not change.
func Of(v rtps.Vendor) *Dialect {
	if d := table[v]; d != nil {
		return d
	}
	return &unknown
}
