// Package evidence watches a host's network for a few seconds, and measures.
// It passes no judgement, and changes no setting.
//
// A packet socket shows what every interface carries (capture.go, traffic.go).
// It sees a packet only once the qdisc has let it go, and nothing of a queue in
// a driver or a modem. So the sockets' send queues are sampled too (queues.go),
// and the hosts that DDS exchanges samples with are pinged (probe.go).
package evidence

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/tools/inspect"
)

// Evidence is what one watch saw. Rates are in bit/s, and shares run from 0 to
// 1. Names of topics, nodes and processes are untrusted text.
type Evidence struct {
	Seconds    float64
	Interfaces []Interface // without loopback and shaperd's own
	Endpoints  []Endpoint  // on this host and on others
	// Asked is set if running nodes were asked for their topics, so that one
	// that is not among the Endpoints is likely not to exist.
	Asked  bool
	Missed uint64 // packets that the capture had no room for

	Daemon        *Daemon // nil if none runs
	DaemonTrouble string  // why one that seems to run could not be asked
	Config        Config
	Kernel        Kernel
}

// An Endpoint is a writer or a reader.
type Endpoint struct {
	discovery.Endpoint
	Writer bool
	Node   string // its ROS node, if known
}

// A Daemon is the status of a running shaperd at the start and at the end.
type Daemon struct{ Before, After status.Status }

// Config is what matters of the daemon's config or, with none running, of a file.
type Config struct {
	Name     string   // of the file, if one was read
	Mistake  string   // why the file is not valid
	Rules    []string // the patterns of the topic rules
	Warnings []string
}

// Kernel is what a trial of shaperd's hooks showed. None is made beside a daemon.
type Kernel struct {
	Hooks        []Hook // in the order in which shaperd tries them
	Refusal      string // why none could be tried
	Unprivileged bool   // the refusal is for lack of privilege
}

// A Hook is a way to take packets from an interface.
type Hook struct {
	Name  string
	Lacks string // empty if it would serve
}

// A Kind says what an interface does to the packets that it is given.
type Kind int

// The kinds of interface.
const (
	Plain  Kind = iota
	Tunnel      // wraps them, and sends them by another
	VLAN        // tags them, and sends them by its parent
)

// An Interface is a network interface, and what crossed it.
type Interface struct {
	Name     string
	Kind     Kind
	Parent   string // the interface that a VLAN or the like sends by
	Up       bool
	MTU      int
	Attached bool // some shaperd holds it
	// Inner is set if it is no way out of the host, as a bridge of containers
	// is not, or if another interface stands for it.
	Inner bool

	Joined          bool         // a local node listens here for discovery
	Speaks          bool         // some RTPS left
	Heard           []netip.Addr // where RTPS came from
	Sent, Received  []inspect.Topic
	Sealed          float64 // the rate of RTPS sent that shows no writer, as under DDS Security
	SealedFragments bool    // some of that was in IP fragments
	Tagged          float64 // the rate of RTPS sent in frames with a VLAN tag
	BitRate         float64 // of all that was sent
	// Late is the median time from write() until a sample began to leave, by DDS name.
	Late map[string]time.Duration

	Peers  []Peer  // the hosts that it exchanged samples with, the busiest first
	Groups []Group // the busiest first
	Flows  []Flow  // what was sent that is not RTPS over UDP, the busiest first

	Qdisc      Queue
	Senders    []Sender
	Unresolved []netip.Addr // addresses that are sent to, and do not answer ARP or ND
}

// A Peer is another host.
type Peer struct {
	Addr netip.Addr
	// The rates of applications' RTPS to it, multicast that it reads included, and from it.
	Sent, Received float64
	Topics         []string // the DDS names of what it was sent
	Heard          bool     // some RTPS came from this address

	// Pings by size: as small as can be, as large as the samples' packets, and in
	// two IP fragments.
	Small, Large, Fragmented Count
	LeastTrip, UsualTrip     time.Duration // round trips: the shortest, and the median
	Capacity                 float64       // from the spacing of pings sent together; 0 if unknown

	// From its reliable readers: the time from a heartbeat to the acknowledgement
	// of all that it announced, in the promptest quarter of the promptest writer's;
	// and samples of one packet that they asked for again.
	AckDelay time.Duration
	Samples  Count
}

// A Count is how many of something were sent, and how many of those were lost.
type Count struct{ Sent, Lost int }

// Share returns the share that was lost.
func (c Count) Share() float64 { return float64(c.Lost) / float64(max(c.Sent, 1)) }

// A Group is a topic that was sent to a multicast address.
type Group struct {
	Addr    netip.Addr
	Topic   string // its DDS name, if known
	BitRate float64
	Read    bool // another host has a reader of it, or acknowledges it
}

// A Protocol is what a Flow carries.
type Protocol string

// The protocols that are told apart.
const (
	TCP        Protocol = "TCP"
	UDP        Protocol = "UDP"
	IPsec      Protocol = "IPsec"
	Zenoh      Protocol = "Zenoh"
	DDSOverTCP Protocol = "DDS over TCP"
)

// A Flow is traffic to one address and port.
type Flow struct {
	Protocol Protocol
	To       netip.AddrPort
	Process  string // the sender, if known
	BitRate  float64
}

// A Queue is a place in this host where packets wait.
type Queue struct {
	Busy  float64 // the share of the time for which it held any
	Bytes int     // the median
}

// A Sender is a local socket that sent samples.
type Sender struct {
	Process string // such as "camera_node, pid 412", if known
	Topics  []string
	Queue
	// Full is the share of the time for which its buffer was over half full.
	// A send that has found it full sleeps until it is half empty.
	Full float64
}

// Find returns the interface of that name, or nil.
func (e *Evidence) Find(name string) *Interface {
	for i := range e.Interfaces {
		if e.Interfaces[i].Name == name {
			return &e.Interfaces[i]
		}
	}
	return nil
}
