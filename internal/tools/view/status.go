package view

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

// Status returns the whole report as text.
func Status(s status.Status) string {
	head := Summary(s) + "\n"
	if k := s.Kernel; k != (status.Kernel{}) {
		head += fmt.Sprintf("In the kernel: the poll gate dropped %s of %d packets, the guard %d datagrams\n",
			Bytes(float64(k.DroppedBytes)), k.DroppedPackets, k.GuardDrops)
	}
	if s.DiscoveryRefused > 0 {
		head += fmt.Sprintf("Discovery is past its limits, and refused %d announcements: some topics stay unnamed.\n", s.DiscoveryRefused)
	}
	if len(s.Links) == 0 {
		head += "Nothing is shaped: the config names no interface or relay.\n"
	}
	sections := []string{head}
	for _, l := range s.Links {
		sections = append(sections, link(l))
	}
	sections = append(sections, destinations(s.Destinations), topics(s.Topics), Controllers(s.Controllers))
	return strings.Join(slices.DeleteFunc(sections, func(s string) bool { return s == "" }), "\n")
}

// Summary is one line on the daemon itself.
func Summary(s status.Status) string {
	mode := ""
	if s.Observe {
		mode = ", observing only"
	}
	return fmt.Sprintf("shaperd %s%s, up %s, memory %s of %s", safetext.Escape(s.Version), mode,
		time.Duration(s.UptimeSeconds)*time.Second, Bytes(float64(s.Memory.UsedBytes)), Bytes(float64(s.Memory.LimitBytes)))
}

// Attachment is one line on how a link is attached.
func Attachment(l status.Link) string {
	if l.Hook == "" {
		return "waiting for the interface to appear"
	}
	return safetext.Escape(fmt.Sprintf("%s, %s, MTU %d, poll filter: %s", State(l), l.Hook, l.MTU, l.Gate))
}

func link(l status.Link) string {
	head := fmt.Sprintf("Link %s: %s\n", safetext.Escape(l.Name), Attachment(l))
	if l.Hook == "" {
		return head
	}
	return head + fmt.Sprintf(`  rate     %s, network delay %s
  traffic  offered %s, sent %s
  queue    %d samples, %s, delay %s
  packets  %d sent, %d repairs, %d uncut, %d opaque, %d copies
  drops    %s
`, safetext.Escape(Pace(l.Rate)), Delay(l.Rate.DelaySeconds),
		BitRate(l.OfferedBitRate), BitRate(l.SentBitRate),
		l.QueuedSamples, Bytes(float64(l.QueuedBytes)), Delay(l.QueueDelaySeconds),
		l.SentPackets, l.RepairPackets, l.Uncut, l.Opaque, l.CopyPackets, Drops(l.Drops))
}

func destinations(all []status.Destination) string {
	t := table{{"DESTINATION", "LINK", ">MTU", "RATE", ">NET DELAY", ">LOSS", ">SENT", ">QUEUED", ">DELAY", ">DROPS"}}
	for _, d := range all {
		t.add(d.Address, d.Link, strconv.Itoa(d.MTU), Pace(d.Rate), Delay(d.Rate.DelaySeconds), fmt.Sprintf("%.1f%%", 100*d.Loss),
			BitRate(d.SentBitRate), strconv.Itoa(d.QueuedSamples), Delay(d.QueueDelaySeconds), strconv.FormatUint(d.Drops.Total(), 10))
	}
	return t.String()
}

func topics(all []status.Topic) string {
	t := table{{"TOPIC", "QOS", "CONTROLLER", ">OFFERED", ">SENT", ">HZ IN", ">HZ OUT", ">QUEUED", ">DELAY", "DROPS"}}
	add := func(name, qos, controller string, f status.Traffic) {
		t.add(name, qos, controller, BitRate(f.OfferedBitRate), BitRate(f.SentBitRate), Number(f.OfferedHz), Number(f.SentHz),
			strconv.Itoa(f.QueuedSamples), Delay(f.QueueDelaySeconds), Drops(f.Drops))
	}
	for _, topic := range all {
		add(topic.Name, Reliability(topic), cmp.Or(topic.Controller, "-"), topic.Traffic)
		if topic.CopyPackets > 0 {
			t.add(fmt.Sprintf("  %.0f%% copies against loss", 100*float64(topic.CopyPackets)/float64(max(topic.SentPackets, topic.CopyPackets))))
		}
		for _, sub := range topic.Subscribers {
			if sub.Polled {
				add(fmt.Sprintf("  %s polled, %d left", sub.Address, sub.Remaining), "", "", sub.Traffic)
			}
		}
	}
	return t.String()
}

// Reliability names a topic's reliability, which only discovery tells.
func Reliability(t status.Topic) string {
	switch {
	case t.Reliable:
		return "reliable"
	case t.DDSName == "":
		return "-"
	}
	return "best-effort"
}
