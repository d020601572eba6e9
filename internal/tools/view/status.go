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

// Status returns the whole report as text, with the idle topics if all is set.
func Status(s status.Status, all bool) string {
	head := Verdict(s) + "\n" + Summary(s) + "\n"
	if k := s.Kernel; k != (status.Kernel{}) {
		head += fmt.Sprintf("In the kernel: the poll gate dropped %s of %d packets, the guard %d datagrams\n",
			Bytes(float64(k.DroppedBytes)), k.DroppedPackets, k.GuardDrops)
	}
	if s.DiscoveryRefused > 0 {
		head += fmt.Sprintf("Discovery is past its limits, and refused %d announcements: some topics stay unnamed.\n", s.DiscoveryRefused)
	}
	sections := []string{head}
	for _, l := range s.Links {
		sections = append(sections, link(l))
	}
	sections = append(sections, destinations(s.Destinations), topics(s.Topics, all), Controllers(s.Controllers))
	return strings.Join(slices.DeleteFunc(sections, func(s string) bool { return s == "" }), "\n")
}

// Verdict is one line on whether the link is well, and whether shaperd helps.
func Verdict(s status.Status) string {
	return safetext.Escape(cmp.Or(s.Verdict.Text, "This daemon is too old to judge the link: restart it"))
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
