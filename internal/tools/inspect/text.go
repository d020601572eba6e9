package inspect

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/internal/tools/view"
)

// String returns the report for people to read.
func (r *Report) String() string {
	parts := []string{fmt.Sprintf("%d packets, %s, in %.1f s\nRTPS: %d packets, %s; discovery is %s of that\n",
		r.Packets, view.Bytes(float64(r.Bytes)), r.Seconds, r.RTPS.Packets, view.BitRate(r.RTPS.BitRate), view.BitRate(r.Discovery.BitRate))}
	for _, part := range []string{r.table(), r.notes(), r.SuggestedConfig} {
		if part != "" {
			parts = append(parts, part)
		}
	}
	return strings.Join(parts, "\n")
}

// table puts the name last, where its length moves no column.
func (r *Report) table() string {
	topics := r.active()
	if len(topics) == 0 {
		return ""
	}
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 1, ' ', tabwriter.AlignRight)
	row := func(name string, cells ...string) { fmt.Fprintf(w, "%s\t  %s\n", strings.Join(cells, "\t "), name) }
	row("TOPIC", "RATE", "HZ", "SAMPLES", "SIZE", "IP FRAG", "RETRANS", "QOS")
	for _, t := range topics {
		qos := view.Reliability(status.Topic{DDSName: t.DDSName, Reliable: t.Reliable})
		row(safetext.Escape(t.Name), view.BitRate(t.BitRate), view.Number(t.Hz), fmt.Sprint(t.Samples), view.Bytes(t.MeanSampleBytes),
			percent(t.FragmentedDatagrams, t.Datagrams), percent(t.RetransmittedBytes, t.Bytes), qos)
	}
	_ = w.Flush() // a Builder cannot fail
	return b.String()
}

// active returns the topics with traffic. Each ROS node announces many without.
func (r *Report) active() []Topic {
	return slices.DeleteFunc(slices.Clone(r.Topics), func(t Topic) bool { return t.Bytes == 0 })
}

func percent(part, whole uint64) string {
	if part == 0 {
		return "0"
	}
	if 100*part < whole {
		return "<1%"
	}
	return fmt.Sprintf("%.0f%%", 100*float64(part)/float64(whole))
}

// notes says what the figures leave out, and what to do about it.
func (r *Report) notes() string {
	var b strings.Builder
	note := func(count uint64, text string) {
		if count > 0 {
			fmt.Fprintf(&b, text+"\n", count)
		}
	}
	if r.Damage != "" {
		fmt.Fprintf(&b, "The file is damaged: %s.\n", safetext.Escape(r.Damage))
	}
	for _, t := range r.Topics {
		if t.DDSName == "" {
			note(uint64(t.Writers), "Writers with no name: %d. Start recording before the nodes, or before shaperd, to catch discovery.")
		}
	}
	note(uint64(len(r.Topics)-len(r.active())), "Topics announced, with no traffic: %d. --json lists them.")
	note(r.RTPS.FragmentedDatagrams, "Datagrams cut up by IP: %d. One lost fragment loses the whole datagram.")
	note(r.UnassembledPackets, "IP fragments that made no whole datagram, and are in no topic: %d.")
	note(r.Opaque.Datagrams, "Datagrams that show no writer (encrypted, pings or malformed): %d.")
	note(r.TruncatedPackets, "Packets recorded only in part: %d. Record with tcpdump -s 0.")
	note(r.RepeatedPackets, "Packets seen again, on another interface or in the air, and counted once: %d.")
	note(r.UnreadablePackets, "Packets of an unsupported link type: %d.")
	note(r.EncryptedPackets, "Encrypted Wi-Fi frames: %d. Decrypt the file with airdecap-ng, or record on the robot's own interface.")
	note(r.Refused, "Submessages past the limits on endpoints and names: %d.")
	return b.String()
}
