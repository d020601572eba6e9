package top

import (
	"fmt"
	"slices"
	"strings"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/tools/view"
)

func aboutLink(s status.Status, l status.Link) []string {
	return slices.Concat([]string{l.Name + ": " + view.Attachment(l), pace(l.Rate), view.Summary(s)}, aboutTraffic(l.Traffic, ""))
}

func aboutDestination(d status.Destination, nodes []string) []string {
	title := fmt.Sprintf("%s on %s: MTU %d, loss %.1f%%", d.Address, d.Link, d.MTU, 100*d.Loss)
	return slices.Concat([]string{title, pace(d.Rate)}, listed("read by", nodes), aboutTraffic(d.Traffic, ""))
}

func aboutTopic(t status.Topic) []string {
	lines := slices.Concat([]string{t.Name, view.About(t), view.Rule(t)}, aboutTraffic(t.Traffic, t.Acknowledgements))
	if len(t.Nodes) > view.MaxNodes {
		lines = append(lines, listed("written by", t.Nodes)...)
	}
	if t.DDSName != "" {
		lines = append(lines, fmt.Sprintf("in DDS: %s, %s, writers %d", t.DDSName, t.Type, t.Writers))
	}
	return lines
}

func aboutSubscription(t status.Topic, sub status.Subscriber) []string {
	t.Subscribers = []status.Subscriber{sub}
	lines := []string{t.Name + " to " + sub.Address + " on " + sub.Link, view.About(t), view.Rule(t)}
	if sub.SilentSeconds > 0 {
		lines = append(lines, "its readers have not answered for "+view.Delay(sub.SilentSeconds))
	}
	return append(lines, aboutTraffic(sub.Traffic, sub.Acknowledgements)...)
}

func aboutController(c *status.Controller) []string {
	return []string{
		fmt.Sprintf("%s: scope %s, scheduling %s", c.Name, c.Scope, c.Scheduling),
		fmt.Sprintf("bytes per token %s, leaked per period %s", view.Count(c.BytesPerToken), view.Count(c.TokensLeakedPerPeriod)),
		fmt.Sprintf("queued %d (%s)", c.QueuedSamples, view.Bytes(float64(c.QueuedBytes))),
	}
}

func aboutTraffic(t status.Traffic, acks status.Acknowledgements) []string {
	acknowledged := fmt.Sprintf(", %d acknowledged", t.AcknowledgedSamples)
	switch {
	case acks == status.AcksBestEffort:
		acknowledged = "; best-effort readers acknowledge nothing"
	case acks == status.AcksUnseen:
		acknowledged = "; shaperd does not see acknowledgements"
	case acks == "" && t.AcknowledgedSamples == 0:
		acknowledged = ""
	case t.UnaskedSamples > 0:
		acknowledged += fmt.Sprintf(", %d not yet asked about", t.UnaskedSamples)
	}
	return []string{
		fmt.Sprintf("now: offered %s Hz, %s; sent %s Hz; queued %d (%s)",
			view.Number(t.OfferedHz), view.BitRate(t.OfferedBitRate), view.Number(t.SentHz), t.QueuedSamples, view.Bytes(float64(t.QueuedBytes))),
		fmt.Sprintf("samples: %d offered, %d sent%s", t.OfferedSamples, t.SentSamples, acknowledged),
		fmt.Sprintf("packets: %d sent, %d repairs, %d copies, %d uncut", t.SentPackets, t.RepairPackets, t.CopyPackets, t.Uncut),
		"drops: " + view.Drops(t.Drops),
	}
}

func pace(r status.Rate) string {
	return "rate " + view.Pace(r) + ", network delay " + view.Delay(r.DelaySeconds)
}

// listed returns a line that names all the nodes, if there are any.
func listed(label string, nodes []string) []string {
	if len(nodes) == 0 {
		return nil
	}
	return []string{label + " " + strings.Join(nodes, ", ")}
}
