package lab

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"
)

// Stack is a DDS implementation.
type Stack string

// The stacks, by their names on command lines.
const (
	Cyclone Stack = "cyclone"
	FastDDS Stack = "fastdds"
)

// Stacks lists every stack.
var Stacks = []Stack{Cyclone, FastDDS}

// EachStack runs a subtest for each stack, in parallel, on its own network.
func EachStack(t *testing.T, test func(t *testing.T, n *Network, stack Stack)) {
	t.Parallel()
	for _, stack := range Stacks {
		t.Run(string(stack), func(t *testing.T) { test(t, Test(t), stack) })
	}
}

// EachPairing is EachStack for every stack of publisher and of subscriber.
func EachPairing(t *testing.T, test func(t *testing.T, n *Network, from, to Stack)) {
	t.Parallel()
	for _, from := range Stacks {
		for _, to := range Stacks {
			t.Run(fmt.Sprintf("%s-to-%s", from, to), func(t *testing.T) { test(t, Test(t), from, to) })
		}
	}
}

// Topic is a topic with its QoS and its publisher's load.
type Topic struct {
	Name string  // as in DDS: "rt/scan"
	Type string  // as in DDS, in place of the lab's own name for its one type
	Size int     // serialized bytes, less the 4 of encapsulation; 32 or more
	Hz   float64 // 0: as fast as the writer takes them
	// Burst is how many samples are written back to back, Hz times a second;
	// 0 means 1. Equal to Keys, it writes all instances together.
	Burst int
	// With makes a writer follow this other topic of its node: straight after
	// each of its samples comes one with the same Seq and Stamp. Write only
	// the other topic.
	With string
	// TakeHz makes a reader take all that waits at this rate, in place of a
	// listener that takes each sample as it comes.
	TakeHz   float64
	Reliable bool
	// Depth is that of KEEP_LAST; 0 means 1. With KeepAll, a Fast DDS writer
	// blocks at this many unacknowledged samples in place of thousands.
	Depth          int
	KeepAll        bool
	TransientLocal bool
	// Keys makes the type keyed: samples take the keys 1 to Keys in turn.
	Keys int
	// IdleKeys is how many of the first keys are written only once.
	IdleKeys int
	// Lifespan, and the Lease of liveliness, are for ever when 0.
	Lifespan, Lease time.Duration
	// ManualLiveliness is MANUAL_BY_TOPIC in place of AUTOMATIC: only a write,
	// Peer.Assert or a timer at AssertHz renews the lease.
	ManualLiveliness bool
	AssertHz         float64
	// Related makes a Fast DDS writer send a related_sample_identity as inline
	// QoS, as a ROS client does. It arrives as Sample.Related, equal to Seq.
	// With Keys, it also makes a Fast DDS reader ask for the key hash.
	Related bool
	// ReplyOn makes a reader answer each sample on this topic of its node,
	// with the request's Publisher, Seq, Stamp and Related. See Service.
	ReplyOn string
}

// The topics of the reference scenarios.
var (
	Odometry       = Topic{Name: "rt/odom", Size: 200, Hz: 50, Reliable: true, Depth: 10}
	Images         = Topic{Name: "rt/camera/image", Size: 300_000, Hz: 30}
	ReliableImages = Topic{Name: "rt/camera/image", Size: 300_000, Hz: 10, Reliable: true, Depth: 10}
)

// Node describes a process with one participant. Shared memory is always off.
type Node struct {
	Stack    Stack
	Pub, Sub []Topic
	// Name, such as "/camera/driver", makes it a ROS node that owns its topics.
	// It publishes ros_discovery_info as Humble does, or with ShortGids as Iron.
	Name      string
	ShortGids bool
	Domain    int
	IPv6      bool
	// Address picks the interface, on a host that has several.
	Address netip.Addr
	// Peers replaces multicast discovery with unicast to these hosts.
	Peers []netip.Addr
	// Multicast makes Fast DDS readers ask for their data on a group. Cyclone
	// moves to one by itself when several processes subscribe.
	Multicast bool
	// MaxMessage keeps RTPS messages within this size, by the vendor's settings.
	MaxMessage int
	// FlowLimit puts Fast DDS's topics of over 1 KiB under a round-robin flow
	// controller, in bit/s.
	FlowLimit int64
	// CycloneXML is more configuration: "<Internal>...</Internal>".
	CycloneXML string
	// FastDDSXML is the content of a <profiles> element. The node starts from
	// the participant that has is_default_profile="true".
	FastDDSXML string
	// Env is the node's environment, as "NAME=value". It inherits none.
	Env []string
}

// Tuned returns the node with its vendor's best settings for a link.
func (n Node) Tuned(rate int64, mtu int) Node {
	n.MaxMessage = mtu - 28
	if n.IPv6 {
		n.MaxMessage = mtu - 48
	}
	n.FlowLimit = rate * 85 / 100
	return n
}

func (n Node) arguments(id int) []string {
	var a arguments
	add(&a, "--id", id)
	add(&a, "--node", n.Name)
	add(&a, "--short-gids", n.ShortGids)
	add(&a, "--domain", n.Domain)
	add(&a, "--ipv6", n.IPv6)
	add(&a, "--address", n.Address)
	add(&a, "--multicast", n.Multicast)
	add(&a, "--max-message", n.MaxMessage)
	add(&a, "--flow-limit", n.FlowLimit)
	add(&a, "--xml", n.CycloneXML)
	for _, peer := range n.Peers {
		add(&a, "--peer", peer)
	}
	for i, t := range slices.Concat(n.Pub, n.Sub) {
		role := "--sub"
		if i < len(n.Pub) {
			role = "--pub"
		}
		a = append(a, role, t.Name)
		add(&a, "--type", t.Type)
		add(&a, "--size", t.Size)
		add(&a, "--hz", t.Hz)
		add(&a, "--reliable", t.Reliable)
		add(&a, "--depth", t.Depth)
		add(&a, "--keep-all", t.KeepAll)
		add(&a, "--transient-local", t.TransientLocal)
		add(&a, "--keys", t.Keys)
		add(&a, "--related", t.Related)
		add(&a, "--idle-keys", t.IdleKeys)
		add(&a, "--burst", t.Burst)
		add(&a, "--take-hz", t.TakeHz)
		add(&a, "--lifespan", t.Lifespan.Nanoseconds())
		add(&a, "--lease", t.Lease.Nanoseconds())
		add(&a, "--manual-liveliness", t.ManualLiveliness)
		add(&a, "--assert-hz", t.AssertHz)
		if t.With != "" && role == "--pub" {
			a = append(a, "--with", fmt.Sprint(position(n.Pub, t.With)))
		}
		if t.ReplyOn != "" && role == "--sub" {
			a = append(a, "--reply", fmt.Sprint(position(n.Pub, t.ReplyOn)))
		}
	}
	return a
}

func position(topics []Topic, name string) int {
	return slices.IndexFunc(topics, func(t Topic) bool { return t.Name == name })
}

type arguments []string

// add appends a flag unless its value is zero. A bool is the flag alone.
func add[V comparable](a *arguments, flag string, value V) {
	var zero V
	if value == zero {
		return
	}
	*a = append(*a, flag)
	if _, isBool := any(value).(bool); !isBool {
		*a = append(*a, fmt.Sprint(value))
	}
}
