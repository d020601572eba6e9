// Package inspect tells what a packet capture holds, by topic. It reads the
// capture once, from start to end, in bounded memory.
package inspect

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

// A Report is what a capture holds. Its JSON is a released interface. Topic and
// type names come from the network, so every view must escape them.
type Report struct {
	Seconds float64 `json:"seconds"`
	Packets uint64  `json:"packets"`
	Bytes   uint64  `json:"bytes"`
	// RTPS counts every datagram that starts with its magic. Discovery is the
	// part that belongs to built-in endpoints, and Opaque to no visible endpoint.
	RTPS      Usage `json:"rtps"`
	Discovery Usage `json:"discovery"`
	Opaque    Usage `json:"opaque"`

	// Packets that are not, or only in part, in the figures above.
	UnassembledPackets uint64 `json:"unassembled_packets"` // IP fragments of datagrams that never became whole
	TruncatedPackets   uint64 `json:"truncated_packets"`   // cut by the snapshot length
	RepeatedPackets    uint64 `json:"repeated_packets"`    // seen again on another interface, or retried by a radio
	UnreadablePackets  uint64 `json:"unreadable_packets"`  // of an unknown link type
	EncryptedPackets   uint64 `json:"encrypted_packets"`   // Wi-Fi frames under WPA
	// Refused counts what was past the limits on writers and destinations.
	Refused uint64 `json:"refused"`
	// Damage says why reading stopped before the end, if it did.
	Damage string `json:"damage,omitempty"`

	Topics []Topic `json:"topics"` // the busiest first
	// SuggestedConfig is for the caller to set, from Suggest.
	SuggestedConfig string `json:"suggested_config,omitempty"`

	device string     // the interface that the capture names
	uplink netip.Addr // the address that sent the most to other hosts
	sent   []Topic    // what it sent them
}

// Usage is a share of the link.
type Usage struct {
	Datagrams           uint64  `json:"datagrams"`
	FragmentedDatagrams uint64  `json:"fragmented_datagrams"` // those that IP cut up
	Packets             uint64  `json:"packets"`
	Bytes               uint64  `json:"bytes"` // with UDP, IP and link headers
	BitRate             float64 `json:"bits_per_second"`
}

// A Topic sums the writers of one name. Its datagrams and packets are those
// with its data; its bytes include heartbeats and acknowledgements.
type Topic struct {
	Name     string       `json:"name"`     // the ROS name if it has one, else the DDS name, else status.Unnamed
	DDSName  string       `json:"dds_name"` // empty if unnamed
	Type     string       `json:"type"`
	Reliable bool         `json:"reliable"`
	Writers  int          `json:"writers"`
	Readers  int          `json:"readers"`
	Senders  []netip.Addr `json:"senders"`
	Usage
	// A sample counts once, however many fragments and copies it took.
	Samples         uint64  `json:"samples"`
	Hz              float64 `json:"hz"`
	MeanSampleBytes float64 `json:"mean_sample_bytes"`
	MaxSampleBytes  uint32  `json:"max_sample_bytes"`
	// Retransmissions are DATA and DATA_FRAG whose bytes had already gone there.
	Retransmissions    uint64 `json:"retransmissions"`
	RetransmittedBytes uint64 `json:"retransmitted_bytes"`
	Nacks              uint64 `json:"nacks"` // requests for them

	streams     int  // writers with samples
	stateful    bool // keyed or durable, so that old samples matter
	sampleBytes uint64
	first, last time.Duration
}

func (u *Usage) add(o Usage) {
	u.Datagrams += o.Datagrams
	u.FragmentedDatagrams += o.FragmentedDatagrams
	u.Packets += o.Packets
	u.Bytes += o.Bytes
}

func (u *Usage) over(seconds float64) {
	if seconds > 0 {
		u.BitRate = 8 * float64(u.Bytes) / seconds
	}
}

// finish completes the report.
func (c *capture) finish() *Report {
	r := &c.Report
	r.Seconds = c.latest.Seconds()
	r.Refused += c.table.Refused()
	for _, u := range []*Usage{&r.RTPS, &r.Discovery, &r.Opaque} {
		u.over(r.Seconds)
	}
	r.Topics = c.topics(func(*endpoint) bool { return true })
	for key, e := range c.crossing.endpoints {
		if named := c.endpoints[endpointKey{guid: key.guid}]; named != nil {
			e.topic, e.stateful = named.topic, named.stateful
		}
	}
	r.uplink = c.crossing.busiest()
	r.sent = c.crossing.sentBy(r.Seconds, func(from netip.Addr) bool { return from == r.uplink })
	return r
}

// busiest returns the address that sent the most.
func (a *analysis) busiest() (top netip.Addr) {
	sent := map[netip.Addr]uint64{}
	for _, e := range a.endpoints {
		if e.sender.IsValid() {
			sent[e.sender] += e.Bytes
		}
	}
	for _, addr := range slices.SortedFunc(maps.Keys(sent), netip.Addr.Compare) {
		if !top.IsValid() || sent[addr] > sent[top] {
			top = addr
		}
	}
	return top
}

func (a *analysis) topics(include func(*endpoint) bool) []Topic {
	byName := map[string]*Topic{}
	for _, e := range a.order {
		if !include(e) {
			continue
		}
		if byName[e.topic] == nil {
			byName[e.topic] = &Topic{Name: status.TopicName(e.topic), DDSName: e.topic, Senders: []netip.Addr{}}
		}
		byName[e.topic].add(e)
	}
	list := make([]Topic, 0, len(byName))
	for _, t := range byName {
		t.finish(a.Seconds)
		list = append(list, *t)
	}
	slices.SortFunc(list, func(a, b Topic) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.DDSName, b.DDSName)) })
	return list
}

func (t *Topic) add(e *endpoint) {
	t.Type = cmp.Or(t.Type, e.typeName)
	if e.reader {
		t.Readers++
		return
	}
	t.Writers++
	t.Reliable, t.stateful = t.Reliable || e.reliable, t.stateful || e.stateful
	if e.sender.IsValid() {
		t.Senders = append(t.Senders, e.sender)
	}
	t.Usage.add(e.Usage)
	t.Retransmissions += e.retransmissions
	t.RetransmittedBytes += e.retransmittedBytes
	t.Nacks += e.nacks
	if e.samples == 0 {
		return
	}
	if t.streams++; t.streams == 1 || e.first < t.first {
		t.first = e.first
	}
	t.last = max(t.last, e.last)
	t.Samples += e.samples
	t.sampleBytes += e.sampleBytes
	t.MaxSampleBytes = max(t.MaxSampleBytes, e.maxSample)
}

// finish works out the rates. They cover the time for which the topic was being
// published, or the whole capture if that was only a moment.
func (t *Topic) finish(seconds float64) {
	slices.SortFunc(t.Senders, netip.Addr.Compare)
	t.Senders = slices.Compact(t.Senders)
	samples := float64(t.Samples)
	if gaps := samples - float64(t.streams); t.last-t.first >= time.Second && gaps >= 2 {
		seconds = (t.last - t.first).Seconds() * samples / gaps
	}
	t.over(seconds)
	if t.Samples > 0 {
		t.MeanSampleBytes = float64(t.sampleBytes) / samples
	}
	if seconds > 0 {
		t.Hz = samples / seconds
	}
}
