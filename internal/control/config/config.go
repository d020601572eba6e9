// Package config reads and validates shaperd's configuration.
//
// A file is decoded to UTF-8 (text.go), parsed to a YAML tree of bounded size
// (yaml.go), and walked against tables of the known keys (decoder.go,
// schema.go). Every mistake is reported with its line. What is legal but will
// surprise is left to Config.Warnings.
package config

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

// Config is a validated configuration. It is read-only once in use.
type Config struct {
	Interfaces   []Interface
	Controllers  map[string]shaper.Params // the built-in ones included
	Topics       []Topic
	Destinations []Destination
	Relays       []Relay
	Poll         Poll
	Metrics      Metrics
	Limits       Limits
	Control      Control
	Discovery    Discovery
}

// Interface is an uplink to shape. Rates are in bit/s.
type Interface struct {
	Name             string
	Rate             int64 // 0: follow the link
	MinRate, MaxRate int64 // floor and ceiling when following; 0: none
	Probe            bool  // may send ICMP echoes to measure the link
	PacketsPerSecond int64 // 0: no limit
	MTU              int   // 0: the path's
	Hook             string
	Gate             bool // drop unpolled samples in the kernel
	Offload          bool
}

// Topic is a rule for the topics that Match names. Zero fields have no effect.
type Topic struct {
	Match                 string // as written: a ROS or DDS name, with * for any text
	Controller            string
	Rate                  int64 // bit/s on the wire, for all its topics to one destination
	Priority              int
	LatencyBudget, MaxAge time.Duration
	KeepLatest, EveryNth  int
	MaxHz                 float64
	Copies                int // of each packet, for best-effort readers; 0 follows the loss
	Polled                bool
	NoCut                 bool // messages leave as written, in IP fragments if need be
}

// Destination is a rule for each address in Match. Zero fields have no effect.
type Destination struct {
	Match                  netip.Prefix
	Rate, PacketsPerSecond int64
	MTU                    int
	Controller             string // where the topic names none
}

// Relay shapes the datagrams that arrive at Listen and sends them to each of To.
type Relay struct {
	Listen     netip.AddrPort
	To         []netip.AddrPort
	Controller string
	Rate       int64 // 0: no limit
	MTU        int
}

// Poll is the HTTP listener for subscribers' hosts. It is off without Listen.
type Poll struct {
	Listen string
	Allow  []netip.Prefix
}

// Metrics is the Prometheus listener. It is off without Listen.
type Metrics struct{ Listen string }

// Limits bounds the daemon's resources.
type Limits struct {
	Memory int64 // bytes in all queues and caches together
}

// Control is the access to the control socket.
type Control struct{ Group string }

// Discovery is how topics are named, and how far the list of readers is trusted.
type Discovery struct {
	Ask        bool // may announce a participant to learn the nodes already running
	DropUnread bool // keep multicast off the link when no remote host reads it
}

// Default returns the configuration of an empty file, which shapes nothing.
func Default() *Config {
	c := &Config{
		Controllers: map[string]shaper.Params{},
		Limits:      Limits{Memory: 64 << 20},
		Discovery:   Discovery{Ask: true, DropUnread: true},
	}
	for _, name := range []string{"default", "fixed_rate", "on_demand"} {
		c.Controllers[name], _ = shaper.Builtin(name)
	}
	return c
}

// NewInterface returns the named interface with every default.
func NewInterface(name string) Interface {
	return Interface{Name: name, Probe: true, Hook: "auto", Gate: true, Offload: true}
}
