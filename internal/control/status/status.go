// Package status is the daemon's report on itself. Its JSON is a released
// interface. Counters only rise; rates cover about the last second. Topic, type
// and node names come from the network, so every view must escape them.
package status

// Status is the answer to GET /v1/status.
type Status struct {
	Version       string        `json:"version"`
	UptimeSeconds float64       `json:"uptime_seconds"`
	Observe       bool          `json:"observe"`
	Verdict       Verdict       `json:"verdict"`
	Links         []Link        `json:"links"`
	Controllers   []Controller  `json:"controllers"`
	Destinations  []Destination `json:"destinations"`
	Topics        []Topic       `json:"topics"`
	Services      []Service     `json:"services"`
	Kernel        Kernel        `json:"kernel"`
	Memory        Memory        `json:"memory"`
	// DiscoveryRefused counts participants and endpoints past the limits of the table.
	DiscoveryRefused uint64 `json:"discovery_refused"`
	// PollsRefused counts requests and counters past the limits of the poll table.
	PollsRefused uint64 `json:"polls_refused"`
	// Rules are the patterns of the config's topic rules, in order.
	Rules []string `json:"rules"`
	// Warnings are what "shaperd check" says of the running config.
	Warnings []string `json:"warnings"`
}

// Traffic is what went into and came out of a set of queues. Offered bytes are
// those of samples, or of datagrams that are not parsed. Sent bytes are those
// on the wire, with all headers.
type Traffic struct {
	OfferedSamples uint64  `json:"offered_samples"`
	OfferedBytes   uint64  `json:"offered_bytes"`
	SentSamples    uint64  `json:"sent_samples"`
	SentPackets    uint64  `json:"sent_packets"`
	SentBytes      uint64  `json:"sent_bytes"`
	RepairPackets  uint64  `json:"repair_packets"`
	CopyPackets    uint64  `json:"copy_packets"` // sent once more for best-effort readers, against loss
	Uncut          uint64  `json:"uncut"`        // messages that left over the size limit
	Drops          Drops   `json:"drops"`
	OfferedBitRate float64 `json:"offered_bits_per_second"`
	SentBitRate    float64 `json:"sent_bits_per_second"`
	OfferedHz      float64 `json:"offered_hz"`
	SentHz         float64 `json:"sent_hz"`
	QueuedSamples  int     `json:"queued_samples"`
	QueuedBytes    int     `json:"queued_bytes"`
	// QueueDelaySeconds is how long the oldest queued sample has waited.
	QueueDelaySeconds float64 `json:"queue_delay_seconds"`
	// AcknowledgedSamples counts those of SentSamples that reliable readers have
	// acknowledged. Acknowledgements tells whether there are any to do so.
	AcknowledgedSamples uint64 `json:"acknowledged_samples"`
	// UnaskedSamples were sent, and their writer has yet to ask for their acknowledgement.
	UnaskedSamples int    `json:"unasked_samples"`
	PerSecond      Events `json:"per_second"`
}

// Events is how often things have lately happened.
type Events struct {
	Acknowledged float64 `json:"acknowledged"` // samples, over the time since the acknowledgement before
	Repairs      float64 `json:"repairs"`      // packets
	Copies       float64 `json:"copies"`       // packets
	Shed         float64 `json:"shed"`         // drops of what had waited: superseded, keep_latest and max_age
	Filtered     float64 `json:"filtered"`     // drops of what was not wanted: max_hz, every_nth and unpolled
	Faults       float64 `json:"faults"`       // drops that nobody wants: memory, limit, overrun and send
}

// Acknowledgements says what a count of acknowledged samples is worth.
type Acknowledgements string

// Of a topic that is sent nowhere it is empty.
const (
	AcksCounted    Acknowledgements = "counted"
	AcksUnseen     Acknowledgements = "unseen"      // under --observe, on a relay, or of traffic that is not parsed
	AcksBestEffort Acknowledgements = "best-effort" // its readers acknowledge nothing
)

// Or returns what holds for two sets of readers together.
func (a Acknowledgements) Or(b Acknowledgements) Acknowledgements {
	if a == "" || b == AcksCounted || a == AcksBestEffort && b != "" {
		return b
	}
	return a
}

// Drops counts what was not sent, by reason.
type Drops struct {
	Superseded uint64 `json:"superseded"` // a newer sample won on an overloaded link
	KeepLatest uint64 `json:"keep_latest"`
	MaxAge     uint64 `json:"max_age"`
	MaxHz      uint64 `json:"max_hz"`
	EveryNth   uint64 `json:"every_nth"`
	Unpolled   uint64 `json:"unpolled"`
	Memory     uint64 `json:"memory"`
	Incomplete uint64 `json:"incomplete"` // part of it never reached the daemon
	Duplicate  uint64 `json:"duplicate"`  // a retransmission that nobody needs
	Malformed  uint64 `json:"malformed"`
	Limit      uint64 `json:"limit"`     // past a stated limit
	Unmatched  uint64 `json:"unmatched"` // its readers left while it was queued
	Unread     uint64 `json:"unread"`    // multicast that no remote host reads
	Overrun    uint64 `json:"overrun"`   // frames lost because the daemon fell behind
	Send       uint64 `json:"send"`      // packets that the kernel refused
}

// Link is an interface or a relay.
type Link struct {
	Name string `json:"name"` // the interface, or the relay's listen address
	Kind string `json:"kind"` // "interface" or "relay"
	Up   bool   `json:"up"`
	Hook string `json:"hook"` // "tcx", "clsact" or "relay"; empty while waiting for the interface
	Gate string `json:"gate"` // where unpolled samples end: "kernel" or "userspace"
	MTU  int    `json:"mtu"`
	Rate Rate   `json:"rate"`
	// Opaque counts datagrams that were shaped whole, unparsed.
	Opaque uint64 `json:"opaque"`
	// ReadPackets counts what the daemon took from the kernel, inbound copies included.
	ReadPackets uint64 `json:"read_packets"`
	Traffic
}

// Rate is the pace of a link or a destination or, if that is automatic, its measured capacity.
type Rate struct {
	BitsPerSecond float64 `json:"bits_per_second"` // 0: no limit is set or has been found
	// Source is "fixed", "none" (no signal, so not throttled), "backpressure",
	// "acknack", "probe" or "reader" (a reader's socket overflowed).
	Source string `json:"source"`
	// DelaySeconds is the queueing delay measured beyond the daemon.
	DelaySeconds float64 `json:"delay_seconds"`
}

// Controller is a flow controller. A count or period of -1 is unlimited.
type Controller struct {
	Name                  string   `json:"name"`
	Scope                 string   `json:"scope"`
	Scheduling            string   `json:"scheduling"`
	MaxTokens             int64    `json:"max_tokens"`
	TokensAddedPerPeriod  int64    `json:"tokens_added_per_period"`
	TokensLeakedPerPeriod int64    `json:"tokens_leaked_per_period"`
	PeriodSeconds         float64  `json:"period_seconds"`
	BytesPerToken         int64    `json:"bytes_per_token"`
	Buckets               []Bucket `json:"buckets"`
	QueuedSamples         int      `json:"queued_samples"`
	QueuedBytes           int      `json:"queued_bytes"`
}

// Bucket is one token bucket of a controller.
type Bucket struct {
	Link        string `json:"link"`
	Destination string `json:"destination"` // empty when the bucket is shared
	Tokens      int64  `json:"tokens"`      // -1: unlimited
}

// Destination is a host or a multicast group on one link.
type Destination struct {
	Link    string  `json:"link"`
	Address string  `json:"address"`
	MTU     int     `json:"mtu"`
	Rate    Rate    `json:"rate"`
	Loss    float64 `json:"loss"` // 0 to 1, as its readers and probes show it
	// AnswerSeconds is the usual time from a heartbeat to its answer; 0 while no samples are acknowledged.
	AnswerSeconds float64 `json:"answer_seconds"`
	Traffic
}

// Topic sums the writers of one topic over all links and destinations.
type Topic struct {
	Name        string       `json:"name"`     // the ROS name if it has one, else the DDS name, else Unnamed
	DDSName     string       `json:"dds_name"` // empty if unnamed
	Type        string       `json:"type"`
	Reliable    bool         `json:"reliable"`
	Controller  string       `json:"controller"`
	Writers     int          `json:"writers"`
	Subscribers []Subscriber `json:"subscribers"`
	Kind        Kind         `json:"kind"`
	ROSType     string       `json:"ros_type"` // empty if Type is not ROS's
	Nodes       []string     `json:"nodes"`    // the ROS nodes that write it, as far as they are known
	Rule        *Rule        `json:"rule"`     // null if none matches
	// Idle says that it has had no sample for half a minute, and is neither queued nor polled.
	Idle bool `json:"idle"`
	// A sample counts as acknowledged once it is so for one subscriber, as it counts as sent.
	Acknowledgements Acknowledgements `json:"acknowledgements"`
	Traffic
}

// Rule is the config's rule for a topic.
type Rule struct {
	Match string `json:"match"`
	// Effect is what it does to this topic, in words for people.
	Effect string `json:"effect"`
}

// Service sums the topics of one ROS service or action.
type Service struct {
	Name     string   `json:"name"`
	Kind     Kind     `json:"kind"`
	ROSType  string   `json:"ros_type"`
	Nodes    []string `json:"nodes"` // its servers and clients on this host
	DDSNames []string `json:"dds_names"`
	Idle     bool     `json:"idle"`
	Traffic
}

// Unnamed is the topic of the writers that discovery has not named.
const Unnamed = "(unnamed)"

// Subscriber is one destination of a topic.
type Subscriber struct {
	Link    string `json:"link"`
	Address string `json:"address"`
	Polled  bool   `json:"polled"`
	// Remaining is the largest poll counter over the topic's publishers.
	Remaining        int64            `json:"remaining"`
	Nodes            []string         `json:"nodes"`      // the ROS nodes that read it there, as far as they are known
	Controlled       bool             `json:"controlled"` // a controller limits it
	Acknowledgements Acknowledgements `json:"acknowledgements"`
	// SilentSeconds is for how long its readers have left heartbeats unanswered, or its host probes.
	SilentSeconds float64 `json:"silent_seconds"`
	Traffic
}

// Kernel is what never reached the daemon.
type Kernel struct {
	DroppedBytes   uint64 `json:"dropped_bytes"` // by the poll gate
	DroppedPackets uint64 `json:"dropped_packets"`
	GuardDrops     uint64 `json:"guard_drops"`
}

// Memory is the use of limits.memory.
type Memory struct {
	LimitBytes int64 `json:"limit_bytes"`
	UsedBytes  int64 `json:"used_bytes"`
}
