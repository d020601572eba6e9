package metrics

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
)

func (s scope) daemon(d status.Status) {
	s.with("version", d.Version).put("build_info", "Always 1.", 1)
	s.put("observing", "1 if the daemon only measures.", truth(d.Observe))
	for _, state := range status.States {
		s.with("state", string(state)).put("verdict", "1 for the state of the link that is worst off.", truth(state == d.Verdict.State))
	}
	s.put("helping", "1 if the daemon is queueing, dropping, repairing or copying on that link.", truth(d.Verdict.Helping))
	s.put("memory_used_bytes", "Memory in queues, reassembly and repair caches.", float64(d.Memory.UsedBytes))
	s.put("memory_limit_bytes", "The setting limits.memory.", float64(d.Memory.LimitBytes))
	s.put("gate_dropped_bytes_total", "Unpolled bytes that ended in the kernel.", float64(d.Kernel.DroppedBytes))
	s.put("gate_dropped_packets_total", "Unpolled packets that ended in the kernel.", float64(d.Kernel.DroppedPackets))
	s.put("discovery_refused_total", "Participants and endpoints past the limits of the discovery table.", float64(d.DiscoveryRefused))
	s.put("polls_refused_total", "Requests and counters past the limits of the poll table.", float64(d.PollsRefused))
	s.put("guard_drops_total", "Datagrams kept from a reader that held part of a recut sample.", float64(d.Kernel.GuardDrops))
}

func (s scope) link(l status.Link) {
	s.with("kind", l.Kind).with("hook", l.Hook).with("gate", l.Gate).with("rate_source", l.Rate.Source).put("info", "Always 1.", 1)
	s.put("up", "1 if the link is up and attached.", truth(l.Up && l.Hook != ""))
	s.put("opaque_datagrams_total", "Datagrams that were shaped whole, unparsed.", float64(l.Opaque))
	s.path(l.MTU, l.Rate)
	s.traffic(l.Traffic)
}

func (s scope) destination(d status.Destination) {
	s.put("loss_ratio", "Share of packets that its readers report lost.", d.Loss)
	s.path(d.MTU, d.Rate)
	s.traffic(d.Traffic)
}

func (s scope) topic(t status.Topic) {
	polled := 0
	for _, sub := range t.Subscribers {
		if sub.Polled {
			polled++
		}
	}
	kind, name := status.Classify(t.DDSName)
	var rule string
	if t.Rule != nil {
		rule = t.Rule.Match
	}
	s.with("kind", string(kind)).with("ros_name", name).with("type", cmp.Or(status.ROSType(t.Type), t.Type)).
		with("nodes", strings.Join(t.Nodes, ",")).with("rule", rule).put("info", "Always 1.", 1)
	// A count of 0 would tell of loss where readers never acknowledge.
	if t.Acknowledgements == status.AcksCounted || t.AcknowledgedSamples > 0 {
		s.put("acknowledged_samples_total", "Sent samples that reliable readers have acknowledged.", float64(t.AcknowledgedSamples))
	}
	s.put("writers", "Writers on this host.", float64(t.Writers))
	s.put("subscribers", "Addresses that it is sent to.", float64(len(t.Subscribers)))
	s.put("polled_subscribers", "Addresses that get only what is polled for.", float64(polled))
	s.traffic(t.Traffic)
}

func (s scope) controller(c status.Controller) {
	s.queue(c.QueuedSamples, c.QueuedBytes)
	if len(c.Buckets) == 0 {
		return
	}
	tokens := make([]float64, len(c.Buckets))
	for i, b := range c.Buckets {
		tokens[i] = float64(b.Tokens)
		if b.Tokens == -1 {
			tokens[i] = math.Inf(1)
		}
	}
	s.put("tokens", "Tokens in its emptiest bucket.", slices.Min(tokens))
}

func (s scope) path(mtu int, r status.Rate) {
	s.put("mtu_bytes", "Largest IP packet.", float64(mtu))
	s.put("rate_bytes_per_second", "Pace of release; 0 if not throttled.", r.BitsPerSecond/8)
	s.put("network_delay_seconds", "Queueing delay measured beyond the daemon.", r.DelaySeconds)
}

func (s scope) queue(samples, bytes int) {
	s.put("queued_samples", "Samples that wait.", float64(samples))
	s.put("queued_bytes", "Bytes of the samples that wait.", float64(bytes))
}

func (s scope) traffic(t status.Traffic) {
	s.put("offered_samples_total", "Samples that writers offered.", float64(t.OfferedSamples))
	s.put("offered_bytes_total", "Bytes of the samples that writers offered.", float64(t.OfferedBytes))
	s.put("sent_samples_total", "Samples that left whole.", float64(t.SentSamples))
	s.put("sent_packets_total", "Packets that left.", float64(t.SentPackets))
	s.put("sent_bytes_total", "Bytes that left, with all headers.", float64(t.SentBytes))
	s.put("copy_packets_total", "Packets sent once more for best-effort readers, against loss.", float64(t.CopyPackets))
	s.put("repair_packets_total", "Packets sent to repair loss.", float64(t.RepairPackets))
	s.put("uncut_messages_total", "Messages that left over the size limit.", float64(t.Uncut))
	s.put("queue_delay_seconds", "How long the oldest queued sample has waited.", t.QueueDelaySeconds)
	s.queue(t.QueuedSamples, t.QueuedBytes)
	for reason, n := range t.Drops.All() {
		// Links are few and show every reason, so that alerts see the first drop.
		if n > 0 || s.prefix == "shaperd_link" {
			s.with("reason", reason).put("drops_total", "What was not sent, by reason.", float64(n))
		}
	}
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
