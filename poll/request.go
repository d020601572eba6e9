package poll

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
)

// An Op is what a Request asks for.
type Op uint8

// The operations of REP 106, and a rate limit.
const (
	// Set passes the next Count samples of each publisher, then none. Made
	// before subscribing, with a Count of 0, it starts a filtered subscription.
	Set Op = iota + 1
	// Add raises each counter by Count. A subscription that had no counter
	// starts from 0.
	Add
	// Restore removes the counters and the requested limits. It lifts
	// Rule.Polled too, but not the rule's limits.
	Restore
	// Limit replaces the requested MaxHz and EveryNth.
	Limit
)

const (
	maxCount   = 1 << 40 // counters saturate here, far from overflow
	maxNameLen = 256
	maxIDLen   = 128
	leastHz    = 1e-6
	// ROS 2 keeps its graph in this topic, and breaks without any of it.
	graphTopic = "ros_discovery_info"
)

// ErrFull is wrapped by the error for a request that would take a Table past
// one of its bounds.
var ErrFull = errors.New("too much poll state")

// A Request changes what subscribers get of a topic.
type Request struct {
	Op    Op
	Topic string // the DDS name
	// Subscriber is whom it is for. The zero Addr means every subscriber,
	// those yet to come included.
	Subscriber netip.Addr
	Count      int64   // for Set and Add
	MaxHz      float64 // for Limit; 0 is none
	EveryNth   int     // for Limit; 0 is none
	// ID, if not empty, makes a retry harmless: a request with the ID of one
	// of the last 256 for that topic and subscriber does nothing.
	ID string
	// Matched lists the topic's present pairs of publisher and subscriber. It
	// lets Add tell a publisher that has been silent, and is owed every
	// earlier poll, from one that starts later, and is not.
	Matched []Key
}

func (r Request) validate() error {
	switch {
	case r.Op < Set || r.Op > Limit:
		return fmt.Errorf("unknown operation %d", r.Op)
	case r.Topic == "":
		return errors.New("no topic is named")
	case len(r.Topic) > maxNameLen:
		return fmt.Errorf("the topic's name is longer than %d bytes", maxNameLen)
	case strings.Contains(r.Topic, "*"):
		return errors.New("a poll names one topic, not a pattern")
	case strings.TrimPrefix(r.Topic, "rt/") == graphTopic:
		return errors.New(graphTopic + " cannot be polled: ROS 2 needs all of it")
	case r.Subscriber.IsMulticast() || r.Subscriber.IsUnspecified():
		return fmt.Errorf("subscriber %s is not the address of one host", r.Subscriber)
	case r.Count < 0 || r.Count > maxCount:
		return fmt.Errorf("count %d is not from 0 to %d", r.Count, int64(maxCount))
	case r.MaxHz != 0 && (r.MaxHz < leastHz || r.MaxHz > 1/leastHz || math.IsNaN(r.MaxHz)):
		return fmt.Errorf("max_hz %g is neither 0 (no limit) nor from %g to %g", r.MaxHz, leastHz, 1/leastHz)
	case r.EveryNth < 0:
		return fmt.Errorf("every_nth %d is negative", r.EveryNth)
	case len(r.ID) > maxIDLen:
		return fmt.Errorf("the request id is longer than %d bytes", maxIDLen)
	}
	return nil
}

// host gives the one spelling of an address that packets and sockets share.
func host(a netip.Addr) netip.Addr { return a.Unmap().WithZone("") }
